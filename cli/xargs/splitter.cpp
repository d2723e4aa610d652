#include "xargs/splitter.hpp"

#include <stdexcept>
#include <utility>

#include <fmt/core.h>

#include "xargs/command_template.hpp"

namespace flyball::xargs {
namespace {

bool is_blank_byte(char byte) { return byte == ' ' || byte == '\t'; }
bool is_space_byte(char byte) { return byte == ' ' || (byte >= '\t' && byte <= '\r'); }

}  // namespace

void splitter::feed(std::string_view bytes, std::deque<item>& into) {
  const bool is_verbatim =
      format_.unit == item_format::kind::lines || format_.unit == item_format::kind::delimited;
  for (const char byte : bytes) {
    if (has_ended()) return;
    if (is_verbatim) {
      take_verbatim(byte, into);
    } else {
      take_quoting(byte, into);
    }
    previous_ = byte;
    if (byte == format_.delimiter) ++line_;
  }
}

void splitter::take_verbatim(char byte, std::deque<item>& into) {
  if (byte == format_.delimiter) {
    end_word(into);
    is_first_on_line_ = true;
  } else {
    keep(byte);
  }
}

void splitter::take_quoting(char byte, std::deque<item>& into) {
  if (state_ == state::between && is_space_byte(byte)) return;
  if (state_ == state::escaped) {
    state_ = state::plain;
    keep(byte);
  } else if (state_ == state::quoted) {
    if (byte == '\n') refuse("has a quote that is not closed; -d '\\n' takes quotes as they are");
    if (byte == quote_) {
      state_ = state::plain;
    } else {
      keep(byte);
    }
  } else if (byte == '\n') {
    end_word(into);
    is_first_on_line_ = true;
    if (!is_blank_byte(previous_)) end_line_of_words(into);
  } else if (is_blank_byte(byte) && format_.unit != item_format::kind::quoted_lines) {
    end_word(into);
  } else if (byte == '\'' || byte == '"') {
    quote_ = byte;
    state_ = state::quoted;
  } else if (byte == '\\') {
    state_ = state::escaped;
  } else {
    keep(byte);
    state_ = state::plain;
  }
}

// In GNU xargs, a last word without a line end is dropped if it is empty, and is the end marker
// only if it is alone on its line.
void splitter::finish(std::deque<item>& into) {
  if (state_ == state::quoted && !word_.empty()) take_quoting('\n', into);
  if (!word_.empty()) is_first_on_line_ ? end_word(into) : add_word(into);
  end_line_of_words(into);
  state_ = state::ended;
}

void splitter::keep(char byte) {
  if (words_bytes_ + word_.size() >= format_.most_bytes)
    refuse(fmt::format("is longer than {} bytes", format_.most_bytes));
  word_ += byte;
}

void splitter::end_word(std::deque<item>& into) {
  if (!format_.end_marker.empty() && word_ == format_.end_marker) {
    word_.clear();
    finish(into);
  } else {
    add_word(into);
  }
}

void splitter::add_word(std::deque<item>& into) {
  if (format_.unit == item_format::kind::lines_of_words) {
    keep('\0');  // so that empty words count towards the length too
    words_bytes_ += word_.size();
    word_.pop_back();
    words_.push_back(std::exchange(word_, {}));
  } else {
    into.push_back({.text = std::exchange(word_, {})});
  }
  state_ = state::between;
  is_first_on_line_ = false;
}

void splitter::end_line_of_words(std::deque<item>& into) {
  if (words_.empty()) return;
  std::string text = shell_text(words_);
  into.push_back({.text = std::move(text), .words = std::exchange(words_, {})});
  words_bytes_ = 0;
}

void splitter::refuse(std::string_view cause) const {
  throw std::runtime_error(fmt::format("{} {} of the input {}",
                                       format_.delimiter == '\n' ? "line" : "item", line_, cause));
}

}  // namespace flyball::xargs
