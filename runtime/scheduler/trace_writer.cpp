#include "scheduler/trace_writer.hpp"

#include <fcntl.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <string_view>
#include <utility>

#include "support/text.hpp"

namespace flyball::detail {
namespace {

constexpr int format_version = 1;

class json_line {
 public:
  explicit json_line(std::string_view type) : text_(R"({"type":")" + std::string(type) + '"') {}

  json_line& add(std::string_view key, double value) {
    return add_raw(key, std::isfinite(value) ? format_number(value) : "null");
  }
  json_line& add(std::string_view key, std::uint64_t value) {
    return add_raw(key, std::to_string(value));
  }
  json_line& add(std::string_view key, std::string_view value) {
    constexpr std::string_view hex = "0123456789abcdef";
    std::string quoted = "\"";
    for (const char letter : valid_utf8(value)) {
      const auto code = static_cast<unsigned char>(letter);
      if (code < ' ' || letter == '"' || letter == '\\') {
        quoted += std::string("\\u00") + hex[code / 16U] + hex[code % 16U];
      } else {
        quoted += letter;
      }
    }
    return add_raw(key, quoted + '"');
  }
  [[nodiscard]] std::string str() const { return text_ + "}\n"; }

 private:
  json_line& add_raw(std::string_view key, const std::string& value) {
    text_ += ",\"" + std::string(key) + "\":" + value;
    return *this;
  }

  std::string text_;
};

}  // namespace

trace_writer::trace_writer(const options& settings, moment now)
    : path_(settings.trace_file), file_(path_, O_WRONLY | O_CREAT | O_TRUNC), start_(now) {
  const auto unix_time = std::chrono::floor<std::chrono::seconds>(now).count();
  write_all(file_.get(),
            json_line("header")
                .add("format", "flyball-trace")
                .add("version", std::uint64_t{format_version})
                .add("name", settings.name)
                .add("started", static_cast<std::uint64_t>(unix_time))
                .add("min_threads", std::uint64_t{settings.min_threads})
                .add("max_threads", std::uint64_t{settings.max_threads})
                .str(),
            path_);
}

void trace_writer::add(moment now, const observation& seen, std::size_t limit, control_state state,
                       const std::vector<decision>& decisions, error_box& errors) {
  sample_ += seen;
  limit_time_ += static_cast<double>(limit) * seen.elapsed;
  state_ = state;
  // Finer at first, where most happens and where a short run ends.
  const seconds every = std::clamp<seconds>((now - start_) / 30, std::chrono::milliseconds(100),
                                            std::chrono::seconds(1));
  std::string lines = sample_.elapsed >= every ? take_sample(now) : "";
  for (const decision& made : decisions) {
    lines += json_line("decision")
                 .add("time", seconds(made.time - start_).count())
                 .add("state", to_string(made.state))
                 .add("reason", to_string(made.reason))
                 .add("old_limit", std::uint64_t{made.old_limit})
                 .add("new_limit", std::uint64_t{made.new_limit})
                 .add("throughput", made.throughput)
                 .add("throughput_error", made.throughput_error)
                 .add("samples", made.samples)
                 .add("compared_from", std::uint64_t{made.compared_from})
                 .add("compared_to", std::uint64_t{made.compared_to})
                 .add("gain", made.gain)
                 .add("needed_gain", made.needed_gain)
                 .add("text", describe(made))
                 .str();
  }
  write(lines, errors);
}

void trace_writer::finish(moment now, error_box& errors) {
  if (sample_.ended() > 0) write(take_sample(now), errors);
}

std::string trace_writer::take_sample(moment now) {
  const observation seen = std::exchange(sample_, {});
  return json_line("sample")
      .add("time", seconds(now - start_).count())
      .add("elapsed", seen.elapsed.count())
      .add("state", to_string(state_))
      .add("limit", std::exchange(limit_time_, {}) / seen.elapsed)
      .add("running", seen.busy / seen.elapsed)
      .add("succeeded", seen.succeeded - seen.bad_items)
      .add("failed", seen.failed + seen.bad_items)
      .add("latency", seen.success_time.count() / static_cast<double>(seen.succeeded))
      .str();
}

void trace_writer::write(const std::string& lines, error_box& errors) {
  if (!file_) return;
  try {
    write_all(file_.get(), lines, path_);
  } catch (const std::exception& error) {
    file_ = {};
    errors.warn(std::string(error.what()) + "; the trace ends here");
  }
}

}  // namespace flyball::detail
