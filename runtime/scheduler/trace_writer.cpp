#include "scheduler/trace_writer.hpp"

#include <fcntl.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <string_view>
#include <utility>

#include "scheduler/scheduler.hpp"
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

std::string decision_line(json_line line, const decision& made, moment start) {
  return line.add("time", seconds(made.time - start).count())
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

// Finer at first, where most happens and where a short run ends.
seconds spacing_at(seconds age, seconds widest = std::chrono::seconds(1)) {
  return std::clamp<seconds>(age / 30, std::chrono::milliseconds(100), widest);
}

bool has_worked(const destination_stats& one, const std::vector<destination_stats>& earlier) {
  const auto then = std::ranges::find(earlier, one.key, &destination_stats::key);
  return one.running + one.queued > 0 || then == earlier.end() ||
         then->running + then->queued > 0 || then->succeeded != one.succeeded ||
         then->failed != one.failed;
}

}  // namespace

trace_writer::trace_writer(scheduler& owner, moment now)
    : owner_(&owner),
      path_(owner.settings().trace_file),
      file_(path_, O_WRONLY | O_CREAT | O_TRUNC),
      start_(now) {
  const options& settings = owner.settings();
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
                       const std::vector<decision>& decisions) {
  if (!file_) return;
  sample_ += seen;
  limit_time_ += static_cast<double>(limit) * seen.elapsed;
  state_ = state;
  if (owner_->destinations().in_use()) destined_ += owner_->destinations().take_totals();
  std::string lines;
  if (sample_.elapsed >= spacing_at(now - start_)) {
    lines = survey_destinations(now, false);
    lines += take_sample(now);
  }
  for (const decision& made : decisions)
    lines += decision_line(json_line("decision"), made, start_);
  write(lines);
}

void trace_writer::finish(moment now) {
  write(survey_destinations(now, true));
  if (sample_.ended() + destined_.ended() > 0) write(take_sample(now));
}

seconds trace_writer::longest_rest(moment now) const {
  if (!file_ || !owner_->destinations().in_use()) return std::chrono::seconds(1);
  const seconds age = now - start_;
  return spacing_at(age + 2 * spacing_at(age));
}

std::string trace_writer::take_sample(moment now) {
  const observation own = std::exchange(sample_, {});
  const observation destined = std::exchange(destined_, {});
  // Workers also pass through the pool's own slots on their way to a destination's tasks.
  has_own_tasks_ = has_own_tasks_ || own.ended() > 0;
  const bool own_idle = owner_->destinations().in_use() && own.ended() == 0 &&
                        (!has_own_tasks_ || own.busy < own.elapsed / 2);
  const double own_limit = std::exchange(limit_time_, {}) / own.elapsed;
  // The two intervals end a moment apart.
  const double destined_running = destined.busy / std::max(own.elapsed, destined.elapsed);
  const double destined_limit = std::max(static_cast<double>(destined_limit_), destined_running);
  observation seen = own;
  seen += destined;
  return json_line("sample")
      .add("time", seconds(now - start_).count())
      .add("elapsed", own.elapsed.count())
      .add("state", to_string(own_idle ? control_state::steady : state_))
      .add("limit", destined_limit + (own_idle && destined_limit > 0 ? 0 : own_limit))
      .add("running", own.busy / own.elapsed + destined_running)
      .add("succeeded", seen.succeeded - seen.bad_items)
      .add("failed", seen.failed + seen.bad_items)
      .add("latency", seen.success_time.count() / static_cast<double>(seen.succeeded))
      .str();
}

std::string trace_writer::survey_destinations(moment now, bool last) {
  constexpr std::size_t most_listed = 20;
  // A survey takes time in proportion to the number of keys, and no task can start meanwhile.
  constexpr std::chrono::milliseconds between_surveys{200};
  constexpr std::chrono::seconds most_between_lists{10};
  if (!owner_->destinations().in_use() || (!last && now - surveyed_at_ < between_surveys))
    return "";

  destination_survey found = owner_->destinations().survey(most_listed, {});
  // The others are taken to be at their limits.
  std::size_t limits = found.all.running;
  for (const destination_stats& one : found.busiest) {
    if (has_worked(one, surveyed_)) limits += one.limit - std::min(one.limit, one.running);
  }
  destined_limit_ = std::min(limits, found.most_running);

  std::string lines = take_decisions(found.busiest, now);
  if (last || now - listed_at_ >= spacing_at(now - start_, most_between_lists))
    lines += list(found.busiest, now);
  surveyed_ = std::move(found.busiest);
  surveyed_at_ = now;
  return lines;
}

std::string trace_writer::take_decisions(const std::vector<destination_stats>& busiest,
                                         moment now) {
  decisions_left_ =
      std::min(decisions_left_ + decisions_per_second * seconds(now - surveyed_at_).count(),
               decisions_at_once);
  std::string lines;
  for (decision& made : owner_->destinations().take_decisions()) {
    const std::string key = std::exchange(made.destination, {});
    const auto is_its = [&key](const destination_stats& one) { return one.key == key; };
    if (decisions_left_ < 1) break;
    if (std::ranges::none_of(busiest, is_its) && std::ranges::none_of(surveyed_, is_its)) continue;
    --decisions_left_;
    lines += decision_line(json_line("destination_decision").add("destination", printable_key(key)),
                           made, start_);
  }
  return lines;
}

std::string trace_writer::list(const std::vector<destination_stats>& busiest, moment now) {
  std::string lines;
  for (const destination_stats& one : busiest) {
    if (!has_worked(one, listed_)) continue;
    lines += json_line("destination")
                 .add("destination", printable_key(one.key))
                 .add("time", seconds(now - start_).count())
                 .add("state", to_string(one.state))
                 .add("limit", std::uint64_t{one.limit})
                 .add("running", std::uint64_t{one.running})
                 .add("queued", std::uint64_t{one.queued})
                 .add("total_succeeded", one.succeeded)
                 .add("total_failed", one.failed)
                 .str();
  }
  listed_ = busiest;
  listed_at_ = now;
  return lines;
}

void trace_writer::write(const std::string& lines) {
  if (!file_) return;
  try {
    write_all(file_.get(), lines, path_);
  } catch (const std::exception& error) {
    file_ = {};
    owner_->errors()->warn(std::string(error.what()) + "; the trace ends here");
  }
}

}  // namespace flyball::detail
