#include "stream/checkpoint.hpp"

#include <algorithm>
#include <sstream>
#include <stdexcept>
#include <string>

#include <flyball/detail/future_state.hpp>

#include "support/files.hpp"
#include "support/require.hpp"
#include "support/text.hpp"

namespace flyball::detail {
namespace {

void write_checkpoint(const std::filesystem::path& file, std::uint64_t position) {
  replace_file(file, "flyball-checkpoint 1\nposition " + std::to_string(position) + "\n");
}

std::uint64_t read_checkpoint(const std::filesystem::path& file) {
  constexpr std::size_t most_bytes = 4096;
  if (file.empty()) return 0;
  require_replaceable(file);  // to fail before any work is done
  if (!std::filesystem::exists(file)) {
    write_checkpoint(file, 0);
    return 0;
  }
  std::istringstream words(read_text_file(file, most_bytes));
  std::string format;
  std::string version;
  std::string key;
  std::string value;
  words >> format >> version >> key >> value;
  const auto position = parse_number<std::uint64_t>(value);
  if (format == "flyball-checkpoint" && version != "1") {
    throw std::runtime_error("flyball: " + file.string() + " is a checkpoint of version " +
                             version + ", and this release reads version 1");
  }
  if (format != "flyball-checkpoint" || key != "position" || !position) {
    throw std::runtime_error("flyball: " + file.string() + " is not a checkpoint");
  }
  return *position;
}

std::uint64_t starting_point(const run_options& options, const source_base& origin) {
  require(origin.starts_over() || (options.start_at == 0 && options.checkpoint_file.empty()),
          "checkpoint_file and start_at would skip new events, as this source does not start over");
  return std::max(options.start_at, read_checkpoint(options.checkpoint_file));
}

}  // namespace

checkpoints::checkpoints(const run_options& options, const source_base& origin)
    : options_(&options),
      start_(starting_point(options, origin)),
      saved_(start_),
      next_(deadline_after(options.checkpoint_interval)) {
  require(options.checkpoint_interval >= seconds(0), "checkpoint_interval must be 0 or more");
}

clock::time_point checkpoints::due(std::uint64_t position) const {
  const bool wanted = options_->on_checkpoint || !options_->checkpoint_file.empty();
  return wanted && position > saved_ ? next_ : clock::time_point::max();
}

void checkpoints::save(std::uint64_t position) {
  if (position <= saved_) return;
  saved_ = position;
  if (options_->on_checkpoint) options_->on_checkpoint(position);
  if (!options_->checkpoint_file.empty()) write_checkpoint(options_->checkpoint_file, position);
  next_ = deadline_after(options_->checkpoint_interval);
}

}  // namespace flyball::detail
