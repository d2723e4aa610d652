#include "xargs/item_reader.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <utility>

namespace flyball::xargs {

item_reader::item_reader(const std::optional<std::filesystem::path>& file,
                         const item_format& format)
    : splitter_(format), name_(file.value_or("standard input")) {
  if (format.decodes) {
    const lines_options options{.skip_blank = format.unit == item_format::kind::lines,
                                .max_bytes = format.most_bytes};
    decoded_ = file ? lines(*file, options) : lines::standard_input(options);
    return;
  }
  // Without O_NONBLOCK, opening a named pipe would wait for its writer.
  if (file) file_ = detail::descriptor(*file, O_RDONLY | O_NONBLOCK);
  chunk_.resize(std::size_t{1} << 16U);
}

item_reader::item_reader(const std::vector<std::string>& listed) : splitter_({}) {
  for (const std::string& text : listed) ready_.push_back({.text = text});
  splitter_.finish(ready_);
}

bool item_reader::fetch(std::vector<item>& into, std::size_t most, const std::stop_token& stop) {
  try {
    while (ready_.empty() && !error_ && !splitter_.has_ended() && !stop.stop_requested())
      read_more(stop);
  } catch (...) {
    error_ = std::current_exception();
  }
  if (ready_.empty() && error_) std::rethrow_exception(error_);
  for (; !ready_.empty() && into.size() < most; ready_.pop_front())
    into.push_back(std::move(ready_.front()));
  return !ready_.empty() || error_ || !splitter_.has_ended();
}

void item_reader::read_more(const std::stop_token& stop) {
  bool more = true;
  if (decoded_) {
    constexpr std::size_t lines_at_once = 4096;
    std::vector<std::string> batch;
    try {
      more = decoded_->fetch(batch, lines_at_once, stop);
    } catch (...) {
      error_ = std::current_exception();
    }
    for (const std::string& line : batch) {
      splitter_.feed(line, ready_);
      splitter_.feed("\n", ready_);
    }
  } else if (const auto got =
                 detail::read_some(file_ ? file_.get() : STDIN_FILENO, chunk_, stop, name_)) {
    more = *got > 0;
    splitter_.feed({chunk_.data(), *got}, ready_);
  }
  if (!more) splitter_.finish(ready_);
}

}  // namespace flyball::xargs
