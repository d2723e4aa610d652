#include "support/files.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <stdexcept>
#include <system_error>

#include <flyball/detail/pinned.hpp>

#include "support/text.hpp"

namespace flyball::detail {
namespace {

// A new file that is to take the place of another in the same folder.
class draft : pinned {
 public:
  // `path` is for error messages.
  draft(const std::filesystem::path& folder, mode_t mode, const std::filesystem::path& path) {
    // Not the process's number, which containers share.
    std::random_device chance;
    while (!file_) {
      name_ = folder / (".flyball-" + std::to_string(chance()) + ".tmp");
      file_ = descriptor(::open(name_.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode));
      if (!file_ && errno != EEXIST) throw_file_error("write", path);
    }
  }
  ~draft() {
    if (!name_.empty()) ::unlink(name_.c_str());
  }

  [[nodiscard]] int file() const { return file_.get(); }
  [[nodiscard]] bool rename_to(const std::filesystem::path& target) {
    if (std::rename(name_.c_str(), target.c_str()) != 0) return false;
    name_.clear();
    return true;
  }

 private:
  std::filesystem::path name_;
  descriptor file_;
};

std::filesystem::path folder_of(const std::filesystem::path& file) {
  return file.has_parent_path() ? file.parent_path() : ".";
}

// As far as it is permitted and the file system has them. A change of owner clears some modes.
void copy_owner_and_mode(const struct stat& old, int file) {
  [[maybe_unused]] const bool has_group = ::fchown(file, old.st_uid, old.st_gid) == 0 ||
                                          ::fchown(file, static_cast<uid_t>(-1), old.st_gid) == 0;
  ::fchmod(file, old.st_mode & ALLPERMS);
}

}  // namespace

void throw_file_error(std::string_view action, const std::filesystem::path& path) {
  const int error = errno;
  throw std::system_error(error, std::generic_category(),
                          "flyball: cannot " + std::string(action) + " " + path.string());
}

descriptor::descriptor(const std::filesystem::path& path, int flags)
    : number_(::open(path.c_str(), flags | O_CLOEXEC, 0666)) {
  if (number_ < 0) throw_file_error("open", path);
}

descriptor::~descriptor() {
  if (number_ >= 0) ::close(number_);
}

void write_all(int file, std::string_view bytes, const std::filesystem::path& path) {
  while (!bytes.empty()) {
    const ssize_t written = ::write(file, bytes.data(), bytes.size());
    if (written < 0 && errno == EAGAIN) {  // another process has made a shared pipe non-blocking
      pollfd room{.fd = file, .events = POLLOUT, .revents = 0};
      ::poll(&room, 1, -1);
    } else if (written < 0 && errno != EINTR) {
      throw_file_error("write", path);
    }
    if (written > 0) bytes.remove_prefix(static_cast<std::size_t>(written));
  }
}

std::optional<std::size_t> read_some(int file, std::span<char> into, const std::stop_token& stop,
                                     const std::filesystem::path& path) {
  constexpr int look_for_stop_ms = 50;
  while (!stop.stop_requested()) {
    pollfd wait{.fd = file, .events = POLLIN, .revents = 0};
    if (::poll(&wait, 1, look_for_stop_ms) <= 0) continue;
    const ssize_t got = ::read(file, into.data(), into.size());
    if (got >= 0) return got;
    if (errno != EINTR && errno != EAGAIN) throw_file_error("read", path);
  }
  return std::nullopt;
}

std::string read_text_file(const std::filesystem::path& path, std::size_t most_bytes) {
  const auto refuse_beyond = [&](std::uintmax_t size) {
    if (size > most_bytes) {
      throw std::runtime_error("flyball: " + path.string() + " is larger than the limit of " +
                               std::to_string(most_bytes) + " bytes");
    }
  };
  const descriptor file(path, O_RDONLY);
  std::error_code unknown;  // as for a pipe
  if (const auto size = std::filesystem::file_size(path, unknown); !unknown) refuse_beyond(size);

  std::string bytes;
  std::array<char, 16384> block{};
  while (const ssize_t got = ::read(file.get(), block.data(), block.size())) {
    if (got < 0 && errno != EINTR) throw_file_error("read", path);
    if (got > 0) bytes.append(block.data(), static_cast<std::size_t>(got));
    refuse_beyond(bytes.size());
  }
  return decode_text(std::move(bytes));
}

std::filesystem::path regular_target(const std::filesystem::path& path) {
  constexpr int most_links = 40;  // as in Linux
  std::error_code unknown;        // which is left for the use of the file to report
  const std::filesystem::file_status found = std::filesystem::status(path, unknown);
  if (exists(found) && !is_regular_file(found))
    throw std::runtime_error("flyball: " + path.string() + " is not a regular file");
  std::filesystem::path target = path;
  for (int links = 0; std::filesystem::is_symlink(target, unknown); ++links) {
    errno = ELOOP;
    if (links == most_links) throw_file_error("follow", path);
    target = target.parent_path() / std::filesystem::read_symlink(target);
  }
  return target;
}

void require_replaceable(const std::filesystem::path& path) {
  const draft trial(folder_of(regular_target(path)), 0600, path);
}

void replace_file(const std::filesystem::path& path, std::string_view contents) {
  const std::filesystem::path target = regular_target(path);
  struct stat old{};
  const bool replaces = ::stat(target.c_str(), &old) == 0;
  draft fresh(folder_of(target), replaces ? 0600 : 0666, path);
  if (replaces) copy_owner_and_mode(old, fresh.file());
  write_all(fresh.file(), contents, path);
  if (::fsync(fresh.file()) != 0) throw_file_error("write", path);
  if (!fresh.rename_to(target)) throw_file_error("replace", path);
  // Some folders cannot be read, and some file systems cannot sync one.
  const descriptor folder(::open(folder_of(target).c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (folder && ::fsync(folder.get()) != 0 && errno != EINVAL) throw_file_error("sync", path);
}

}  // namespace flyball::detail
