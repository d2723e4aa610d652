#include "report/trace.hpp"

#include <algorithm>
#include <stdexcept>

#include <fmt/core.h>
#include <nlohmann/json.hpp>

#include <flyball/lines.hpp>

#include "support/csv.hpp"
#include "support/text.hpp"

namespace flyball::cli {
namespace {

class trace_parser {
 public:
  explicit trace_parser(std::string file) : file_(std::move(file)) {}

  void take(const std::string& line) {
    constexpr std::uint64_t most_title_lines = 5;
    ++number_;
    if (detail::trim(line).empty()) return;
    if (!damage_.empty()) throw std::runtime_error(damage_);
    const nlohmann::json record = nlohmann::json::parse(line, nullptr, false);
    if (!has_header_ && !record.is_object() && number_ <= most_title_lines) return;
    if (!has_header_ &&
        !(record.is_object() && record.contains("format") && record["format"] == "flyball-trace")) {
      throw not_a_trace();
    }
    if (record.is_discarded()) {  // no fault, if it is the last
      damage_ = fmt::format("line {} of {} is not JSON", number_, file_);
      return;
    }
    try {
      take_record(record);
    } catch (const nlohmann::json::exception& error) {
      const std::string_view cause = error.what();
      throw std::runtime_error(
          fmt::format("line {} of {}:{}", number_, file_, cause.substr(cause.find(']') + 1)));
    }
  }

  trace finish() {
    if (!has_header_) throw not_a_trace();
    read_.cut_off = !damage_.empty();
    return std::move(read_);
  }

 private:
  [[nodiscard]] std::runtime_error not_a_trace() const {
    return std::runtime_error(
        file_ + " is not a flyball trace: it does not begin with a whole header line");
  }

  double amount(const nlohmann::json& record, const char* key) const {
    constexpr double most = 1e15;
    const double value = record.at(key).is_null() ? 0 : record.at(key).get<double>();
    if (value < 0 || value > most) {
      throw std::runtime_error(
          fmt::format("line {} of {}: '{}' is out of range", number_, file_, key));
    }
    return value;
  }

  void take_record(const nlohmann::json& record) {
    const std::string type = record.at("type");
    // Later releases may add types, which are passed over. One that is spelt otherwise is damaged.
    if (type.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789_-") != std::string::npos) {
      throw std::runtime_error(fmt::format("line {} of {}: '{}' is no type of record", number_,
                                           file_, detail::excerpt(type)));
    }
    if (type == "header") {
      if (std::exchange(has_header_, true)) {
        throw std::runtime_error(
            fmt::format("a second trace begins at line {} of {}", number_, file_));
      }
      if (const double version = amount(record, "version"); version != 1) {
        throw std::runtime_error(fmt::format(
            "{} is a trace of version {}, and this release reads version 1", file_, version));
      }
      read_.name = record.at("name");
      read_.started = static_cast<std::int64_t>(amount(record, "started"));
    } else if (type == "sample") {
      read_.samples.push_back({.end = seconds(amount(record, "time")),
                               .elapsed = seconds(amount(record, "elapsed")),
                               .state = record.at("state"),
                               .limit = amount(record, "limit"),
                               .running = amount(record, "running"),
                               .succeeded = amount(record, "succeeded"),
                               .failed = amount(record, "failed"),
                               .latency = seconds(amount(record, "latency"))});
    } else if (type == "decision") {
      read_.decisions.push_back(
          {seconds(amount(record, "time")), record.at("state"), record.at("text")});
      if (++read_.decision_count > trace::most_decisions_kept) read_.decisions.pop_front();
    } else if (type == "destination") {
      take_reading(record, read_.destinations[record.at("destination")]);
    } else if (type == "destination_decision") {
      trace_destination& one = read_.destinations[record.at("destination")];
      one.decisions.push_back(
          {seconds(amount(record, "time")), record.at("state"), record.at("text")});
      if (++one.decision_count > trace_destination::most_decisions_kept) one.decisions.pop_front();
    }
  }

  void take_reading(const nlohmann::json& record, trace_destination& one) const {
    const trace_destination::reading now{.time = seconds(amount(record, "time")),
                                         .limit = amount(record, "limit"),
                                         .succeeded = amount(record, "total_succeeded"),
                                         .failed = amount(record, "total_failed")};
    trace_destination::reading before;
    if (!one.readings.empty()) before = one.readings.back();
    if (now.succeeded < before.succeeded || now.failed < before.failed) before = {};
    one.succeeded += now.succeeded - before.succeeded;
    one.failed += now.failed - before.failed;
    one.most_queued = std::max(one.most_queued, amount(record, "queued"));
    one.readings.push_back(now);
  }

  std::string file_;
  trace read_;
  std::uint64_t number_ = 0;
  bool has_header_ = false;
  std::string damage_;
};

}  // namespace

seconds trace::length() const {
  seconds last = decisions.empty() ? seconds(0) : decisions.back().time;
  for (const trace_sample& one : samples) last = std::max(last, one.end);
  for (const auto& [key, one] : destinations) {
    if (!one.readings.empty()) last = std::max(last, one.readings.back().time);
  }
  return last;
}

trace read_trace(const std::filesystem::path& file) {
  constexpr std::uintmax_t most_bytes = std::uintmax_t{1} << 30U;
  constexpr std::size_t lines_at_once = 4096;
  const auto refuse_beyond = [&](std::uintmax_t bytes) {
    if (bytes > most_bytes)
      throw std::runtime_error(file.string() + " is larger than the limit of 1 GiB");
  };
  lines input(file, {.skip_blank = false, .max_bytes = std::size_t{1} << 20U});
  if (std::filesystem::is_regular_file(file)) refuse_beyond(std::filesystem::file_size(file));
  trace_parser parser(file.string());
  std::uintmax_t bytes = 0;
  for (bool more = true; more;) {
    std::vector<std::string> batch;
    more = input.fetch(batch, lines_at_once, {});
    for (const std::string& line : batch) {
      refuse_beyond(bytes += line.size() + 1);
      parser.take(line);
    }
  }
  return parser.finish();
}

}  // namespace flyball::cli
