// A job's output until it may be printed. Little of it is kept in memory; the rest goes to one
// nameless scratch file that all jobs share, so waiting output costs no file descriptors.
#pragma once

#include <cstddef>
#include <filesystem>
#include <functional>
#include <mutex>
#include <string>
#include <string_view>
#include <vector>

#include <flyball/detail/pinned.hpp>

#include "scratch_file.hpp"
#include "support/files.hpp"

namespace flyball::xargs {

// Thread-safe. Its errors name the folder.
class spill_file {
 public:
  struct extent {
    std::size_t offset = 0;
    std::size_t size = 0;
  };

  [[nodiscard]] extent store(std::string_view bytes);
  [[nodiscard]] std::string load(extent place) const;
  void release(extent place) noexcept;

 private:
  std::filesystem::path folder_ = workloads::scratch_folder();
  std::mutex mutex_;
  detail::descriptor file_;  // made when first needed
  std::size_t end_ = 0;
  std::size_t extents_ = 0;
};

class spool : detail::pinned {
 public:
  explicit spool(spill_file& spill) : spill_(&spill) {}
  ~spool() { clear(); }

  void append(std::string_view bytes);
  // Moves what is in memory to the file.
  void spill();
  // Hands everything over in pieces, and forgets it.
  void drain(const std::function<void(std::string_view)>& take);
  void clear() noexcept;

  [[nodiscard]] std::size_t bytes_in_memory() const { return tail_.size(); }
  [[nodiscard]] std::size_t bytes_on_disk() const;

 private:
  spill_file* spill_;
  std::vector<spill_file::extent> head_;
  std::string tail_;
};

}  // namespace flyball::xargs
