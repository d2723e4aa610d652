// The items of a file, of standard input, or of the list after ":::".
#pragma once

#include <cstddef>
#include <deque>
#include <exception>
#include <filesystem>
#include <optional>
#include <stop_token>
#include <string>
#include <vector>

#include <flyball/lines.hpp>

#include "support/files.hpp"
#include "xargs/splitter.hpp"

namespace flyball::xargs {

class item_reader {
 public:
  // Without a file it reads standard input. Throws if the file cannot be opened.
  item_reader(const std::optional<std::filesystem::path>& file, const item_format& format);
  explicit item_reader(const std::vector<std::string>& listed);

  // Waits for at least one item, or a stop. Returns whether more may come. An error is thrown once
  // the items before it have been fetched.
  bool fetch(std::vector<item>& into, std::size_t most, const std::stop_token& stop);

 private:
  void read_more(const std::stop_token& stop);

  splitter splitter_;
  std::filesystem::path name_;
  std::optional<lines> decoded_;
  detail::descriptor file_;
  std::vector<char> chunk_;
  std::deque<item> ready_;
  std::exception_ptr error_;
};

}  // namespace flyball::xargs
