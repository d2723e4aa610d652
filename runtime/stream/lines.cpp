#include <flyball/lines.hpp>

#include <fcntl.h>
#include <unistd.h>

#include <functional>
#include <istream>
#include <optional>
#include <span>
#include <stdexcept>
#include <string_view>
#include <utility>

#include "support/files.hpp"
#include "support/text.hpp"

namespace flyball {
namespace {

// As detail::read_some().
using byte_reader =
    std::function<std::optional<std::size_t>(std::span<char>, const std::stop_token&)>;

byte_reader descriptor_reader(int file, std::filesystem::path name,
                              std::shared_ptr<void> keep_open) {
  return [file, name = std::move(name), keep_open = std::move(keep_open)](
             std::span<char> into, const std::stop_token& stop) {
    return detail::read_some(file, into, stop, name);
  };
}

byte_reader file_reader(const std::filesystem::path& path) {
  // Without O_NONBLOCK, opening a named pipe would wait for its writer.
  const auto file = std::make_shared<detail::descriptor>(path, O_RDONLY | O_NONBLOCK);
  return descriptor_reader(file->get(), path, file);
}

byte_reader istream_reader(std::istream& input) {
  if (input.fail()) throw std::invalid_argument("flyball: the input stream is not readable");
  return [&input](std::span<char> into, const std::stop_token&) -> std::optional<std::size_t> {
    // An unbuffered stream does not say how much is ready, so take it up to a line's end.
    std::size_t got = 0;
    while (got < into.size() && input.get(into[got])) {
      const char last = into[got++];
      const std::span rest = into.subspan(got);
      const std::streamsize more = input.readsome(rest.data(), std::ssize(rest));
      got += static_cast<std::size_t>(more);
      if (more > 0 || last == '\n' || last == '\0') break;
    }
    if (input.bad()) throw std::runtime_error("flyball: cannot read the input stream");
    return got;
  };
}

}  // namespace

class lines::splitter {
 public:
  splitter(byte_reader read, std::string name, lines_options options)
      : read_(std::move(read)), name_(std::move(name)), options_(options) {}

  bool fetch(std::vector<std::string>& into, std::size_t most, const std::stop_token& stop) {
    for (;;) {
      while (into.size() < most) {
        const std::size_t end = text_.find(options_.nul_separated ? '\0' : '\n', searched_);
        if (end == std::string::npos) {
          searched_ = text_.size();
          break;
        }
        take_line(into, end);
      }
      if (into.size() >= most) return true;
      if (ended_) {
        if (start_ < text_.size()) take_line(into, text_.size());
        return false;
      }
      if (!into.empty() || !refill(stop)) return true;
    }
  }

 private:
  void check_length(std::size_t bytes) const {
    if (bytes <= options_.max_bytes) return;
    throw std::runtime_error("flyball: line " + std::to_string(number_ + 1) + " of " + name_ +
                             " is longer than " + std::to_string(options_.max_bytes) + " bytes");
  }

  void take_line(std::vector<std::string>& into, std::size_t end) {
    std::string_view line = std::string_view(text_).substr(start_, end - start_);
    if (!options_.nul_separated && line.ends_with('\r')) line.remove_suffix(1);
    check_length(line.size());
    if (!options_.skip_blank || options_.nul_separated || !detail::trim(line).empty()) {
      into.emplace_back(line);
    }
    searched_ = start_ = std::min(end + 1, text_.size());
    ++number_;
  }

  // Returns false if stopped first.
  bool refill(const std::stop_token& stop) {
    text_.erase(0, start_);
    searched_ -= std::exchange(start_, 0);
    check_length(text_.size() - (text_.ends_with('\r') ? 1 : 0));
    const std::optional<std::size_t> got = read_(chunk_, stop);
    if (!got) return false;
    ended_ = *got == 0;
    const std::string_view bytes(chunk_.data(), *got);
    text_ += options_.nul_separated ? std::string(bytes) : decoder_.feed(bytes, ended_);
    return true;
  }

  byte_reader read_;
  std::string name_;
  lines_options options_;
  detail::text_decoder decoder_;
  std::vector<char> chunk_ = std::vector<char>(std::size_t{1} << 16U);
  std::string text_;
  std::size_t start_ = 0;
  std::size_t searched_ = 0;
  std::uint64_t number_ = 0;
  bool ended_ = false;
};

lines::lines(std::unique_ptr<splitter> input) : splitter_(std::move(input)) {}

lines::lines(const std::filesystem::path& file, lines_options options)
    : lines(std::make_unique<splitter>(file_reader(file), file.string(), options)) {}

lines::lines(std::istream& input, lines_options options)
    : lines(std::make_unique<splitter>(istream_reader(input), "the input stream", options)) {}

lines lines::standard_input(lines_options options) {
  const std::string name = "standard input";
  return lines(
      std::make_unique<splitter>(descriptor_reader(STDIN_FILENO, name, {}), name, options));
}

lines::lines(lines&&) noexcept = default;
lines& lines::operator=(lines&&) noexcept = default;
lines::~lines() = default;

bool lines::fetch(std::vector<std::string>& into, std::size_t most, std::stop_token stop) {
  return splitter_->fetch(into, most, stop);
}

}  // namespace flyball
