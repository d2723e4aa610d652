#include <flyball/learned_state.hpp>

#include <cstdint>
#include <map>
#include <sstream>
#include <stdexcept>
#include <string>
#include <system_error>

#include "support/files.hpp"
#include "support/text.hpp"

namespace flyball {
namespace {

constexpr std::int64_t format_version = 1;
constexpr std::size_t largest_file = 64 * std::size_t{1024};
constexpr std::chrono::days longest_life{30};

// Lines of a name and a whole number, closed by "end". Unknown names are ignored.
std::map<std::string, std::int64_t> parse(const std::string& text) {
  std::map<std::string, std::int64_t> fields;
  std::istringstream words(text);
  for (std::string name, value; words >> name;) {
    if (name == "end") return fields;
    if (fields.empty() && name != "flyball-tuning")
      throw std::runtime_error("is not a tuning state");
    if (!(words >> value)) break;
    const auto number = detail::parse_number<std::int64_t>(value);
    if (!number || *number < 0) throw std::runtime_error("has a bad value for " + name);
    if (fields.empty() && *number != format_version) {
      throw std::runtime_error("has format version " + value + ", which this release cannot read");
    }
    fields[name] = *number;
  }
  throw std::runtime_error("is cut short");
}

}  // namespace

void save_learned_state(const std::filesystem::path& path, const learned_state& state,
                        std::chrono::system_clock::time_point now) {
  const auto saved = std::chrono::floor<std::chrono::seconds>(now).time_since_epoch().count();
  detail::replace_file(path, "flyball-tuning " + std::to_string(format_version) + "\nsaved " +
                                 std::to_string(saved) + "\nlimit " + std::to_string(state.limit) +
                                 "\nwall " + std::to_string(state.wall) + "\nend\n");
}

std::optional<learned_state> load_learned_state(const std::filesystem::path& path,
                                                std::chrono::system_clock::time_point now) {
  std::error_code unknown;
  if (!std::filesystem::exists(path, unknown) && !unknown) return std::nullopt;
  static_cast<void>(detail::regular_target(path));  // reading a pipe would block
  const std::string text = detail::read_text_file(path, largest_file);
  try {
    auto fields = parse(text);
    if (fields["limit"] < 1) throw std::runtime_error("has no limit");
    const auto oldest = std::chrono::floor<std::chrono::seconds>(now - longest_life);
    if (fields["saved"] < oldest.time_since_epoch().count()) {
      throw std::runtime_error("is older than 30 days");
    }
    return learned_state{.limit = static_cast<std::size_t>(fields["limit"]),
                         .wall = static_cast<std::size_t>(fields["wall"])};
  } catch (const std::runtime_error& fault) {
    throw std::runtime_error("flyball: " + path.string() + " " + fault.what());
  }
}

}  // namespace flyball
