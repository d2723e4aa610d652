// Cuts bytes into items, in the ways of GNU xargs.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <string>
#include <string_view>
#include <vector>

#include "xargs/job.hpp"

namespace flyball::xargs {

struct item_format {
  enum class kind : std::uint8_t {
    lines,           // as they are
    delimited,       // as they are, up to `delimiter`
    words,           // between blanks and line ends, with quotes and backslashes
    lines_of_words,  // the words of a line together; a blank at its end continues it
    quoted_lines,    // with quotes and backslashes, and without leading blanks
  };

  kind unit = kind::lines;
  char delimiter = '\n';
  std::string end_marker{};  // an item that ends the input; empty for none
  // Whether a byte-order mark, UTF-16 and CRLF are understood.
  bool decodes = true;
  std::size_t most_bytes = std::size_t{1} << 20U;  // of an item
};

// Both calls throw on a quote that is not closed and on an item that is too long, with the items
// before it in `into`. They leave the items' numbers unset.
class splitter {
 public:
  explicit splitter(item_format format) : format_(std::move(format)) {}

  void feed(std::string_view bytes, std::deque<item>& into);
  void finish(std::deque<item>& into);
  // At the end marker, or after finish().
  [[nodiscard]] bool has_ended() const { return state_ == state::ended; }

 private:
  enum class state : std::uint8_t { between, plain, quoted, escaped, ended };

  void take_verbatim(char byte, std::deque<item>& into);
  void take_quoting(char byte, std::deque<item>& into);
  void keep(char byte);
  void end_word(std::deque<item>& into);
  void add_word(std::deque<item>& into);
  void end_line_of_words(std::deque<item>& into);
  [[noreturn]] void refuse(std::string_view cause) const;

  item_format format_;
  state state_ = state::between;
  char quote_ = 0;
  char previous_ = 0;
  bool is_first_on_line_ = true;
  std::uint64_t line_ = 1;
  std::string word_;
  std::vector<std::string> words_;
  std::size_t words_bytes_ = 0;
};

}  // namespace flyball::xargs
