// The per_worker values of one of a pool's threads.
#pragma once

#include <memory>

#include <flyball/detail/pinned.hpp>

namespace flyball::detail {

class place_list;

// Values that the calling thread makes while this exists are destroyed with it. Other threads keep
// theirs in a thread_local object, which is destroyed too late to count, and whose registration
// takes a lock that dlclose() holds while a plugin's pool drains.
class thread_value_scope : pinned {
 public:
  thread_value_scope();
  ~thread_value_scope();

 private:
  std::unique_ptr<place_list> places_;
};

}  // namespace flyball::detail
