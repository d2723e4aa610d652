// A scratch file whose reads and writes bypass the page cache and go to the device.
#pragma once

#include <cstddef>
#include <filesystem>
#include <span>

#include "support/files.hpp"

namespace flyball::workloads {

class direct_file {
 public:
  // Buffers, offsets and sizes must be multiples of this.
  static constexpr std::size_t alignment = 4096;

  // Throws if the folder (by default the usual one) has no direct I/O, or less room than
  // `most_bytes`.
  direct_file(std::filesystem::path folder, std::size_t most_bytes);

  void read(std::span<std::byte> into, std::size_t offset) const;
  void write(std::span<const std::byte> bytes, std::size_t offset) const;
  void sync() const;
  [[nodiscard]] const std::filesystem::path& folder() const { return folder_; }

 private:
  void check(ssize_t moved, std::size_t wanted, const char* action) const;

  std::filesystem::path folder_;
  detail::descriptor file_;
};

}  // namespace flyball::workloads
