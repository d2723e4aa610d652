#include "report/page.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <ctime>
#include <functional>
#include <map>
#include <string_view>

#include <fmt/core.h>

namespace flyball::cli {
namespace {

using charts::escape;

struct state_look {
  std::string_view name;
  std::string_view colour;
  std::string_view meaning;
};

constexpr auto state_looks =
    std::to_array<state_look>({{"steady", "#ffffff", "settled"},
                               {"base", "#e3e3e3", "cutting back"},
                               {"add_thread", "#d5efdc", "adding threads"},
                               {"max", "#fdf0c2", "measuring the peak"},
                               {"remove_thread", "#d7e8f8", "removing threads"}});

// States of later releases look settled.
const state_look& look_of(std::string_view state) {
  const auto* const found = std::ranges::find(state_looks, state, &state_look::name);
  return found == state_looks.end() ? state_looks.front() : *found;
}

// Totals of samples, weighted by their time.
struct bucket {
  void add(const trace_sample& one) {
    const double length = one.elapsed.count();
    time += length;
    middle += length * (one.end - one.elapsed / 2).count();
    limit += length * one.limit;
    running += length * one.running;
    succeeded += one.succeeded;
    failed += one.failed;
    task_time += one.succeeded * one.latency.count();
  }

  double time = 0;
  double middle = 0;
  double limit = 0;
  double running = 0;
  double succeeded = 0;
  double failed = 0;
  double task_time = 0;
};

// The charts over time. However long the trace, each has about one point for every two pixels.
class timeline {
 public:
  explicit timeline(const trace& recorded) : length_(std::max(recorded.length().count(), 1e-3)) {
    constexpr double minute = 60;
    constexpr double hour = 3600;
    if (length_ > 3 * hour) {
      unit_ = {"hours", hour};
    } else if (length_ > 10 * minute) {
      unit_ = {"minutes", minute};
    }
    for (const trace_sample& one : recorded.samples)
      buckets_[place_of(one.end.count(), points)].add(one);
    find_bands(recorded);
  }

  template <class F>
  [[nodiscard]] charts::series line(std::string name, const F& value,
                                    charts::mark style = charts::mark::line) const {
    charts::series made{.name = std::move(name),
                        .points = {},
                        .style = buckets_.size() == 1 ? charts::mark::dots : style};
    for (const auto& [place, sums] : buckets_)
      made.points.push_back({sums.middle / sums.time, value(sums)});
    return made;
  }

  [[nodiscard]] charts::series limits(std::string name, const trace_destination& one) const {
    constexpr std::size_t few = 20;
    std::map<std::size_t, bucket> readings;
    for (const trace_destination::reading& at : one.readings) {
      bucket& sums = readings[place_of(at.time.count(), points)];
      sums.time += 1;
      sums.middle += at.time.count();
      sums.limit += at.limit;
    }
    charts::series made{
        .name = std::move(name),
        .points = {},
        .style = readings.size() <= few ? charts::mark::line_and_dots : charts::mark::line};
    for (const auto& [place, sums] : readings)
      made.points.push_back({sums.middle / sums.time, sums.limit / sums.time});
    return made;
  }

  void drop_bands() { bands_.clear(); }

  [[nodiscard]] std::string draw(std::string title, charts::axis y,
                                 std::vector<charts::series> lines) const {
    for (charts::series& one : lines) {
      for (charts::point& at : one.points) at.x /= unit_.second;
    }
    charts::chart picture;
    picture.title = std::move(title);
    picture.x = {.title = std::string(unit_.first), .high = length_ / unit_.second};
    picture.y = std::move(y);
    picture.lines = std::move(lines);
    picture.bands = bands_;
    picture.width = 900;
    picture.height = 250;
    return charts::to_svg(picture);
  }

 private:
  static constexpr std::size_t points = 400;
  static constexpr std::size_t columns = 800;

  [[nodiscard]] std::size_t place_of(double time, std::size_t places) const {
    return std::min(static_cast<std::size_t>(time / length_ * static_cast<double>(places)),
                    places - 1);
  }

  // Each column of pixels shows the state at its middle.
  void find_bands(const trace& recorded) {
    std::map<double, std::string_view> since;
    const seconds known_from =
        recorded.decisions.empty() ? seconds::max() : recorded.decisions.front().time;
    for (const trace_sample& one : recorded.samples) {
      if (one.end < known_from) since[(one.end - one.elapsed).count()] = one.state;
    }
    for (const trace_decision& made : recorded.decisions) since[made.time.count()] = made.state;
    const double width = length_ / columns;
    for (std::size_t column = 0; column < columns; ++column) {
      const double from = static_cast<double>(column) * width;
      const auto after = since.upper_bound(from + width / 2);
      const std::string_view colour =
          look_of(after == since.begin() ? "" : std::prev(after)->second).colour;
      if (bands_.empty() || bands_.back().colour != colour)
        bands_.push_back({from / unit_.second, 0, colour});
      bands_.back().to = (from + width) / unit_.second;
    }
  }

  double length_;
  std::pair<std::string_view, double> unit_{"seconds", 1};
  std::map<std::size_t, bucket> buckets_;
  std::vector<charts::band> bands_;
};

std::string charts_over_time(const trace& recorded, const std::vector<charts::point>& utilization) {
  const timeline time(recorded);
  std::string html = "<p class=\"key\">";
  for (const state_look& look : state_looks) {
    html +=
        fmt::format(R"(<span><i style="background:{}"></i>{}</span> )", look.colour, look.meaning);
  }
  html += "</p>\n";
  html += time.draw(
      "Limit", {"threads"},
      {time.line("limit", [](const bucket& b) { return b.limit / b.time; }),
       time.line(
           "running", [](const bucket& b) { return b.running / b.time; }, charts::mark::dashed)});
  html += time.draw("Throughput", {"successes per second"},
                    {time.line("", [](const bucket& b) { return b.succeeded / b.time; })});
  if (!utilization.empty()) {
    html += time.draw("Utilisation of the bottleneck, which the controller never sees",
                      {.title = "share", .high = 1}, {{"", utilization}});
  }
  html +=
      time.draw("Latency", {"ms per success"},
                {time.line("", [](const bucket& b) { return 1000 * b.task_time / b.succeeded; })});
  return html + time.draw("Failures", {"failures per second"},
                          {time.line("", [](const bucket& b) { return b.failed / b.time; })});
}

std::string measured_curve(const trace& recorded) {
  // Below this share of the limit it was the input that set the pace.
  constexpr double in_use = 0.9;
  constexpr seconds well_measured = std::chrono::seconds(1);
  std::map<double, bucket> sizes;
  for (const trace_sample& one : recorded.samples) {
    if (one.running >= in_use * one.limit) sizes[std::round(one.limit)].add(one);
  }
  if (sizes.empty())
    return "<p>The pool never had enough work to fill its limit, so there is no curve.</p>\n";
  charts::series longer{"a second or more", {}, charts::mark::dots};
  charts::series brief{"briefly", {}, charts::mark::dots};
  for (const auto& [size, sums] : sizes) {
    (seconds(sums.time) >= well_measured ? longer : brief)
        .points.push_back({size, sums.succeeded / sums.time});
  }
  const charts::chart picture{.title = "Throughput measured at each limit",
                              .x = {.title = "threads"},
                              .y = {.title = "successes per second"},
                              .lines = {longer, brief},
                              .width = 900};
  return charts::to_svg(picture) +
         "<p>Each point is a mean over the whole trace, so a workload that changed blurs it.</p>\n";
}

std::string clock_time(seconds time) {
  const double whole = std::floor(time.count() / 60);
  return fmt::format("{:.0f}:{:02.0f}:{:05.2f}", std::floor(whole / 60), std::fmod(whole, 60),
                     std::floor(100 * (time.count() - 60 * whole)) / 100);
}

std::string decision_row(const trace_decision& made) {
  return fmt::format("<tr><td>{}<td style=\"background:{}\">{}<td>{}\n", clock_time(made.time),
                     look_of(made.state).colour, look_of(made.state).meaning, escape(made.text));
}

// Keys often differ only at one end. The cuts fall between characters.
std::string legend_name(std::size_t rank, const std::string& key) {
  constexpr std::size_t each_end = 10;
  if (key.size() <= 2 * each_end + 2) return fmt::format("{}. {}", rank, key);
  const auto boundary = [&key](std::size_t at) {
    while (at > 0 && (static_cast<unsigned char>(key[at]) & 0xc0U) == 0x80U) --at;
    return at;
  };
  return fmt::format("{}. {}…{}", rank, key.substr(0, boundary(each_end)),
                     key.substr(boundary(key.size() - each_end)));
}

using named_destination = std::pair<const std::string, trace_destination>;

std::string destination_table(const std::vector<const named_destination*>& busiest) {
  std::string html =
      "<table class=\"counts\"><tr><th><th>destination<th>succeeded<th>failed<th>most queued"
      "<th>highest limit<th>last limit\n";
  for (std::size_t i = 0; i < busiest.size(); ++i) {
    const auto& [key, one] = *busiest[i];
    html +=
        fmt::format("<tr><td>{}<td>{}<td>{:.0f}<td>{:.0f}<td>{:.0f}<td>{:.0f}<td>{:.0f}\n", i + 1,
                    escape(key), one.succeeded, one.failed, one.most_queued,
                    std::ranges::max(one.readings, {}, &trace_destination::reading::limit).limit,
                    one.readings.back().limit);
  }
  return html + "</table>\n";
}

std::string destination_charts(const trace& recorded,
                               const std::vector<const named_destination*>& busiest) {
  constexpr std::size_t per_chart = 4;
  timeline time(recorded);
  time.drop_bands();
  std::string html;
  for (std::size_t first = 0; first < busiest.size(); first += per_chart) {
    std::vector<charts::series> lines;
    for (std::size_t i = first; i < std::min(first + per_chart, busiest.size()); ++i)
      lines.push_back(time.limits(legend_name(i + 1, busiest[i]->first), busiest[i]->second));
    html += time.draw("Limit of each destination", {"tasks"}, std::move(lines));
  }
  return html;
}

std::string destination_section(const trace& recorded) {
  constexpr std::size_t most_shown = 20;
  std::vector<const named_destination*> busiest;
  for (const named_destination& one : recorded.destinations) {
    if (!one.second.readings.empty()) busiest.push_back(&one);
  }
  if (busiest.empty()) return "";
  std::ranges::stable_sort(busiest, std::ranges::greater(), [](const named_destination* one) {
    return one->second.succeeded + one->second.failed;
  });
  std::string html = "<h2>Busiest destinations</h2>\n<p>";
  if (busiest.size() > most_shown) {
    html += fmt::format("These are {} of the {} in the trace. ", most_shown, busiest.size());
    busiest.resize(most_shown);
  }
  html += "The figures are from the moments at which each was among the busiest.</p>\n" +
          destination_table(busiest) + destination_charts(recorded, busiest);
  for (const named_destination* named : busiest) {
    const auto& [key, one] = *named;
    if (one.decisions.empty()) continue;
    html += fmt::format("<details><summary>Decisions for {}", escape(key));
    if (one.decision_count > one.decisions.size())
      html += fmt::format(": the last {} of {}", one.decisions.size(), one.decision_count);
    html += "</summary><table>\n";
    for (const trace_decision& made : one.decisions) html += decision_row(made);
    html += "</table></details>\n";
  }
  return html;
}

std::string decision_list(const trace& recorded) {
  constexpr std::size_t per_section = 200;
  const std::deque<trace_decision>& all = recorded.decisions;
  if (all.empty() && !recorded.destinations.empty())
    return "<p>None for tasks without a destination.</p>\n";
  if (all.empty())
    return "<p>None: the size was fixed, or the pool had too little work to learn from.</p>\n";
  std::string html;
  if (recorded.decision_count > all.size()) {
    html =
        fmt::format("<p>These are the last {} of {}.</p>\n", all.size(), recorded.decision_count);
  }
  for (std::size_t first = 0; first < all.size(); first += per_section) {
    const std::size_t end = std::min(first + per_section, all.size());
    html +=
        fmt::format("<details{}><summary>{} to {}</summary><table>\n", first == 0 ? " open" : "",
                    clock_time(all[first].time), clock_time(all[end - 1].time));
    for (std::size_t i = first; i < end; ++i) html += decision_row(all[i]);
    html += "</table></details>\n";
  }
  return html;
}

std::string calendar_time(std::time_t moment) {
  std::tm parts{};
  std::array<char, 64> text{};
  if (gmtime_r(&moment, &parts) != nullptr)
    std::strftime(text.data(), text.size(), "%F %T UTC", &parts);
  return text.data();
}

constexpr std::string_view page_head = R"(<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 sans-serif; color: #222; background: #fff; max-width: 900px; margin: 2em auto; padding: 0 1em }
h1, summary { overflow-wrap: anywhere }
svg { display: block; max-width: 100%; height: auto }
table { border-collapse: collapse }
td { padding: 1px 10px; vertical-align: top; font-variant-numeric: tabular-nums }
td:nth-child(2), .key span { white-space: nowrap }
.counts th, .counts td { padding: 1px 10px; text-align: right }
.counts :nth-child(2):is(th, td) { text-align: left; white-space: normal; overflow-wrap: anywhere }
.key i { display: inline-block; width: 1em; height: 1em; margin: 0 .4em -.15em .8em; border: 1px solid #999 }
.note { background: #fdf0c2; padding: .4em .8em }
</style>
)";

}  // namespace

trace_totals totals_of(const trace& recorded) {
  const seconds length = recorded.length();
  trace_totals totals;
  std::map<std::size_t, seconds> held;
  for (const trace_sample& one : recorded.samples) {
    totals.succeeded += one.succeeded;
    totals.failed += one.failed;
    if (one.end >= length / 2) held[static_cast<std::size_t>(std::round(one.limit))] += one.elapsed;
  }
  if (length > seconds(0)) totals.throughput = totals.succeeded / length.count();
  if (!held.empty())
    totals.threads =
        std::ranges::max_element(held, {}, [](const auto& one) { return one.second; })->first;
  return totals;
}

std::string report_page(const trace& recorded, const std::vector<charts::point>& utilization) {
  const trace_totals totals = totals_of(recorded);
  std::string html(page_head);
  html += fmt::format(
      "<title>flyball: {0}</title>\n<h1>{0}</h1>\n<p>A flyball pool from {1}, for {2}. "
      "{3:.0f} tasks succeeded ({4:.1f} a second) and {5:.0f} failed.",
      escape(recorded.name), calendar_time(recorded.started), clock_time(recorded.length()),
      totals.succeeded, totals.throughput, totals.failed);
  if (totals.threads > 0)
    html += fmt::format(" In the second half the limit was mostly {}.", totals.threads);
  html += "</p>\n";
  if (recorded.cut_off)
    html += "<p class=\"note\">The trace was cut off in its last line, which is left out.</p>\n";
  if (!recorded.samples.empty()) {
    html += "<h2>Over time</h2>\n" + charts_over_time(recorded, utilization);
    html += "<h2>Threads and throughput</h2>\n" + measured_curve(recorded);
  }
  html += destination_section(recorded);
  return html + "<h2>Decisions</h2>\n" + decision_list(recorded) + "</html>\n";
}

}  // namespace flyball::cli
