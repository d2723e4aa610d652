#include "direct_file.hpp"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <cerrno>
#include <stdexcept>
#include <utility>

#include <fmt/core.h>

#include "scratch_file.hpp"

namespace flyball::workloads {

direct_file::direct_file(std::filesystem::path folder, std::size_t most_bytes)
    : folder_(folder.empty() ? scratch_folder() : std::move(folder)), file_(scratch_file(folder_)) {
  struct statfs system{};
  // tmpfs accepts the flag since Linux 6.6, but has no device to go to.
  if (fstatfs(file_.get(), &system) != 0 || system.f_type == TMPFS_MAGIC ||
      fcntl(file_.get(), F_SETFL, O_DIRECT) != 0) {
    throw std::runtime_error(fmt::format(
        "the file system of {} has no direct I/O; name a folder on a disk with --scratch",
        folder_.string()));
  }
  if (std::filesystem::space(folder_).available < most_bytes) {
    throw std::runtime_error(
        fmt::format("{} has less than the {} MiB free that the workload may need", folder_.string(),
                    most_bytes >> 20U));
  }
}

void direct_file::check(ssize_t moved, std::size_t wanted, const char* action) const {
  if (std::cmp_equal(moved, wanted)) return;
  if (moved >= 0) errno = EIO;
  detail::throw_file_error(action, folder_);
}

void direct_file::read(std::span<std::byte> into, std::size_t offset) const {
  check(pread(file_.get(), into.data(), into.size(), static_cast<off_t>(offset)), into.size(),
        "read the scratch file in");
}

void direct_file::write(std::span<const std::byte> bytes, std::size_t offset) const {
  check(pwrite(file_.get(), bytes.data(), bytes.size(), static_cast<off_t>(offset)), bytes.size(),
        "write the scratch file in");
}

void direct_file::sync() const { check(fdatasync(file_.get()), 0, "sync the scratch file in"); }

}  // namespace flyball::workloads
