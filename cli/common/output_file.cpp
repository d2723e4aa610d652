#include "common/output_file.hpp"

#include <fcntl.h>

#include <stdexcept>

#include <fmt/core.h>

#include "support/files.hpp"

namespace flyball::cli {

output_file::output_file(const arguments& given, std::string_view option, std::string_view input)
    : path_(given.text(option)) {
  require_distinct(given, option, input);
  if (!path_ || std::filesystem::is_fifo(*path_))
    return;  // whose reader would take a close for the end
  const bool existed = std::filesystem::exists(std::filesystem::symlink_status(*path_));
  const detail::descriptor trial(*path_, O_WRONLY | O_CREAT);
  if (!existed) std::filesystem::remove(*path_);
}

void output_file::write(std::string_view contents) const {
  detail::write_all(detail::descriptor(*path_, O_WRONLY | O_CREAT | O_TRUNC).get(), contents,
                    *path_);
}

void require_distinct(const arguments& given, std::string_view output, std::string_view other) {
  if (!given.has(output) || !given.has(other)) return;
  const auto resolved = [&](std::string_view name) {
    std::error_code unknown;  // as for a pipe
    return std::filesystem::weakly_canonical(std::filesystem::absolute(*given.text(name), unknown),
                                             unknown);
  };
  const std::filesystem::path file = resolved(output);
  std::error_code missing;
  const bool same =
      file == resolved(other) || std::filesystem::equivalent(file, resolved(other), missing);
  if (!file.empty() && same && !std::filesystem::is_character_file(file)) {
    throw std::invalid_argument(fmt::format("{} would overwrite {}: they name the same file, {}",
                                            output, other, *given.text(output)));
  }
}

}  // namespace flyball::cli
