// A file that an option asks for, written once the work is done.
#pragma once

#include <filesystem>
#include <optional>
#include <string_view>

#include "command.hpp"

namespace flyball::cli {

class output_file {
 public:
  // Throws now, not after the work, if it cannot be written. What it holds is kept until write().
  // `input` names the argument whose file it must not be.
  output_file(const arguments& given, std::string_view option, std::string_view input = "");

  // Whether the option was given.
  explicit operator bool() const { return path_.has_value(); }
  [[nodiscard]] const std::filesystem::path& path() const { return *path_; }
  void write(std::string_view contents) const;

 private:
  std::optional<std::filesystem::path> path_;
};

// Throws if writing the one would destroy the other. Either may be missing.
void require_distinct(const arguments& given, std::string_view output, std::string_view other);

}  // namespace flyball::cli
