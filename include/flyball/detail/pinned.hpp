// A base for classes whose objects are neither copied nor moved.
#pragma once

namespace flyball::detail {

class pinned {
 public:
  pinned(const pinned&) = delete;
  pinned(pinned&&) = delete;
  pinned& operator=(const pinned&) = delete;
  pinned& operator=(pinned&&) = delete;

 protected:
  pinned() = default;
  ~pinned() = default;
};

}  // namespace flyball::detail
