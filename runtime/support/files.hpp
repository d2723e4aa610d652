// Whole files, with errors that name the path.
#pragma once

#include <cstddef>
#include <filesystem>
#include <optional>
#include <span>
#include <stop_token>
#include <string>
#include <string_view>
#include <utility>

namespace flyball::detail {

// Throws std::system_error for errno, saying "flyball: cannot <action> <path>".
[[noreturn]] void throw_file_error(std::string_view action, const std::filesystem::path& path);

// Owns a file descriptor.
class descriptor {
 public:
  descriptor() = default;
  explicit descriptor(int number) : number_(number) {}
  // Opens with O_CLOEXEC and the given flags, or throws.
  descriptor(const std::filesystem::path& path, int flags);
  descriptor(descriptor&& other) noexcept : number_(std::exchange(other.number_, -1)) {}
  descriptor& operator=(descriptor&& other) noexcept {
    std::swap(number_, other.number_);
    return *this;
  }
  descriptor(const descriptor&) = delete;
  descriptor& operator=(const descriptor&) = delete;
  ~descriptor();

  [[nodiscard]] int get() const { return number_; }
  explicit operator bool() const { return number_ >= 0; }

 private:
  int number_ = -1;
};

// `path` is for the error message.
void write_all(int file, std::string_view bytes, const std::filesystem::path& path);

// Waits for some bytes. Returns how many, 0 at the end, or nothing if stopped first.
[[nodiscard]] std::optional<std::size_t> read_some(int file, std::span<char> into,
                                                   const std::stop_token& stop,
                                                   const std::filesystem::path& path);

// Decoded with decode_text(). Throws std::runtime_error beyond `most_bytes`.
[[nodiscard]] std::string read_text_file(const std::filesystem::path& path, std::size_t most_bytes);

// The file that `path` leads to through symbolic links, which need not exist yet. Throws
// std::runtime_error if it is there and is not a regular file.
[[nodiscard]] std::filesystem::path regular_target(const std::filesystem::path& path);
// Throws now what replace_file() would throw for the kind of file or for its folder.
void require_replaceable(const std::filesystem::path& path);
// Readers see the old contents or the new, also after a power cut. The file keeps its mode, and its
// owner where that is permitted.
void replace_file(const std::filesystem::path& path, std::string_view contents);

}  // namespace flyball::detail
