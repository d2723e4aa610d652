// The lines of a file or stream, as a source.
//
//   flyball::from(flyball::lines("urls.txt")).map(pool, download).run();
//
// Lines may end in LF or CRLF. A byte-order mark is dropped and UTF-16 becomes UTF-8; any other
// bytes pass unchanged. Lines are handed on as they arrive, and memory stays flat.
#pragma once

#include <cstddef>
#include <filesystem>
#include <iosfwd>
#include <memory>
#include <stop_token>
#include <string>
#include <vector>

#include <flyball/source.hpp>

namespace flyball {

struct lines_options {
  // Whether lines of nothing but spaces and tabs are left out.
  bool skip_blank = true;
  // Split at NUL bytes instead, as `find -print0` writes them, and leave every other byte alone.
  bool nul_separated = false;
  // A longer line ends the run with an error, once the lines before it are done.
  std::size_t max_bytes = std::size_t{1} << 24U;
};

class lines final : public source<std::string> {
 public:
  // Throws std::system_error if the file cannot be opened.
  explicit lines(const std::filesystem::path& file, lines_options options = {});
  // The stream must outlive this. A stop has to wait for a read that is blocked on it.
  explicit lines(std::istream& input, lines_options options = {});
  // Reads file descriptor 0 itself, so a stop does not wait for input.
  [[nodiscard]] static lines standard_input(lines_options options = {});

  lines(lines&&) noexcept;
  lines& operator=(lines&&) noexcept;
  lines(const lines&) = delete;
  lines& operator=(const lines&) = delete;
  ~lines() override;

  bool fetch(std::vector<std::string>& into, std::size_t most, std::stop_token stop) override;

 private:
  class splitter;
  explicit lines(std::unique_ptr<splitter> input);

  std::unique_ptr<splitter> splitter_;
};

}  // namespace flyball
