#include "support/files.hpp"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <stdexcept>
#include <system_error>

#include "support/text.hpp"

namespace flyball::detail {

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

descriptor scratch_file(const std::filesystem::path& folder) {
  std::string name = folder / "flyball-XXXXXX";
  descriptor file(::mkostemp(name.data(), O_CLOEXEC));
  if (!file) throw_file_error("create a scratch file in", folder);
  ::unlink(name.c_str());
  return file;
}

std::filesystem::path scratch_folder() {
  const char* const chosen = ::secure_getenv("TMPDIR");
  if (chosen != nullptr && *chosen != '\0') return chosen;
  return ::access("/var/tmp", W_OK) == 0 ? "/var/tmp" : "/tmp";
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

void replace_file(const std::filesystem::path& path, std::string_view contents) {
  static std::atomic<unsigned> serial{0};
  std::filesystem::path draft = path;
  draft += "." + std::to_string(::getpid()) + "-" + std::to_string(serial++) + ".tmp";
  const descriptor file(::open(draft.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666));
  if (!file) throw_file_error("write", path);
  try {
    write_all(file.get(), contents, path);
    if (::fsync(file.get()) != 0) throw_file_error("write", path);
    if (std::rename(draft.c_str(), path.c_str()) != 0) throw_file_error("replace", path);
  } catch (...) {
    ::unlink(draft.c_str());
    throw;
  }
}

}  // namespace flyball::detail
