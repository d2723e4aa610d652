// flyball model: solves a queueing network, and shows what the controller would choose on it.
#include <algorithm>
#include <cmath>
#include <set>
#include <stdexcept>
#include <string>
#include <vector>

#include <fmt/core.h>
#include <nlohmann/json.hpp>

#include <flyball/models/mva.hpp>
#include <flyball/models/settle.hpp>

#include "command.hpp"
#include "common/values.hpp"

namespace flyball::cli {
namespace {

using json = nlohmann::ordered_json;

struct model {
  models::network stations;
  bool in_seconds = false;
};

model read_model(const arguments& given) {
  model read;
  std::set<bool> has_unit;
  const auto time = [&](std::string_view what, std::string_view text) {
    const parsed_time parsed = parse_time(what, text);
    if (parsed.value > seconds(0)) has_unit.insert(parsed.has_unit);
    return parsed.value;
  };
  for (const std::string& text : given.all("--station")) {
    const std::size_t colon = text.find(':');
    if (colon == std::string::npos) {
      throw std::invalid_argument(
          fmt::format("--station takes SERVERS:TIME, such as 8:4ms, not '{}'", text));
    }
    read.stations.push_back({.servers = parse_count("a station's servers", text.substr(0, colon), 1,
                                                    models::max_threads),
                             .service_time = time("a station's time", text.substr(colon + 1))});
    if (read.stations.back().service_time == seconds(0)) {
      throw std::invalid_argument(fmt::format("a station's time must be above 0 in '{}'", text));
    }
  }
  for (const std::string& text : given.all("--delay")) {
    read.stations.push_back(models::delay(time("--delay", text)));
  }
  if (has_unit.size() > 1) {
    throw std::invalid_argument(
        "some times have a unit and some do not; give one to all or to none");
  }
  read.in_seconds = has_unit.contains(true);
  return read;
}

json to_json(const model& system, const models::solution& answer) {
  json result{{"threads", answer.threads},
              {"throughput", answer.throughput},
              {"utilization", answer.utilization},
              {"response_time", static_cast<double>(answer.threads) / answer.throughput}};
  for (std::size_t i = 0; i < answer.stations.size(); ++i) {
    result["stations"].push_back({{"servers", system.stations[i].servers},
                                  {"service_time", system.stations[i].service_time.count()},
                                  {"utilization", answer.stations[i].utilization},
                                  {"queue_length", answer.stations[i].queue_length},
                                  {"residence_time", answer.stations[i].residence_time.count()}});
  }
  return result;
}

void print_solution(const model& system, const models::solution& answer) {
  fmt::print("{} threads: {:.6g} tasks per {}, bottleneck {:.1f} % busy\n\n", answer.threads,
             answer.throughput, system.in_seconds ? "second" : "unit of time",
             100 * answer.utilization);
  fmt::print("{:>8} {:>12} {:>8} {:>10} {:>12}\n", "servers", "service", "busy", "present",
             "residence");
  for (std::size_t i = 0; i < answer.stations.size(); ++i) {
    const models::station& place = system.stations[i];
    const models::station_load& load = answer.stations[i];
    const auto time = [&](seconds value) {
      return system.in_seconds ? fmt::format("{:.4g} ms", 1e3 * value.count())
                               : fmt::format("{:.4g}", value.count());
    };
    fmt::print("{:>8} {:>12} {:>8} {:>10.2f} {:>12}\n",
               place.servers > 0 ? std::to_string(place.servers) : "delay",
               time(place.service_time),
               place.servers > 0 ? fmt::format("{:.1f} %", 100 * load.utilization) : "",
               load.queue_length, time(load.residence_time));
  }
}

int show_choice(const model& system, std::size_t most, bool as_json) {
  constexpr std::size_t rows = 16;
  constexpr double bar_width = 40;
  const models::settlement choice = models::settle(system.stations, {.max_limit = most});
  const models::solution answer = models::solve(system.stations, choice.threads);
  const std::size_t widest = std::min(2 * choice.threads, std::max(most, choice.threads));
  const std::vector<double> curve = models::throughput_curve(system.stations, widest);
  const double capacity = models::capacity(system.stations);
  std::set<std::size_t> sizes{choice.threads};
  for (std::size_t row = 1; row <= rows; ++row)
    sizes.insert(std::max<std::size_t>(1, row * widest / rows));

  if (as_json) {
    json result = to_json(system, answer);
    for (const std::size_t size : sizes) {
      result["curve"].push_back({{"threads", size},
                                 {"throughput", curve[size]},
                                 {"utilization", curve[size] / capacity}});
    }
    for (const decision& made : choice.decisions) {
      result["decisions"].push_back({{"state", to_string(made.state)},
                                     {"reason", to_string(made.reason)},
                                     {"old_limit", made.old_limit},
                                     {"new_limit", made.new_limit},
                                     {"text", describe(made)}});
    }
    fmt::print("{}\n", result.dump());
    return 0;
  }
  fmt::print("{:>8} {:>12} {:>8}\n", "threads", "throughput", "busy");
  for (const std::size_t size : sizes) {
    const double busy = curve[size] / capacity;
    fmt::print("{:>8} {:>12.6g} {:>6.1f} % {}{}\n", size, curve[size], 100 * busy,
               std::string(static_cast<std::size_t>(std::lround(bar_width * busy)), '#'),
               size == choice.threads ? " <- flyball" : "");
  }
  fmt::print("\nflyball would choose ");
  print_solution(system, answer);
  if (choice.threads == most)
    fmt::print("\nThat is the most allowed; raise it with --max-threads.\n");
  return 0;
}

int run_model(const arguments& given) {
  const model system = read_model(given);
  const auto threads = given.text("--threads");
  if (!threads) {
    const std::string most = given.text("--max-threads").value_or("100000");
    return show_choice(system, parse_count("--max-threads", most, 1, models::max_threads),
                       given.has("--json"));
  }
  const models::solution answer =
      models::solve(system.stations, parse_count("--threads", *threads, 1, models::max_threads));
  if (given.has("--json")) {
    fmt::print("{}\n", to_json(system, answer).dump());
  } else {
    print_solution(system, answer);
  }
  return 0;
}

command model_command() {
  return {
      .name = "model",
      .summary = "How many threads would this system want, and what would flyball choose?",
      .example = "flyball model --station 8:4ms --delay 20ms",
      .parameters = {{"--station", "SERVERS:TIME",
                      "A resource that each task visits, and its mean service time", true, true},
                     {"--delay", "TIME",
                      "Time for which a task waits for nobody, such as a round trip", false, true},
                     {"--threads", "N", "Solve for this size instead of running the controller"},
                     {"--max-threads", "N",
                      "The most that the controller may choose (default 100000)"},
                     json_flag()},
      .run = run_model};
}

const bool model_added = add_command(model_command);

}  // namespace
}  // namespace flyball::cli
