// pool::metrics() and metrics_of(), in the Prometheus text exposition format.
#include <algorithm>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include <flyball/pool.hpp>

#include "scheduler/scheduler.hpp"
#include "support/require.hpp"
#include "support/text.hpp"

namespace flyball {
namespace {

// To follow another.
std::string next_label(std::string_view name, std::string_view value) {
  return "," + detail::metric_label(name, value);
}

// The format wants all samples of a family together, whichever pool they are from.
class exposition {
 public:
  void begin_pool(std::string_view name) { pool_label_ = detail::metric_label("pool", name); }

  void family(std::string_view name, std::string_view type, std::string_view help) {
    const std::string whole = "flyball_" + std::string(name);
    current_ = static_cast<std::size_t>(std::ranges::find(families_, whole, &block::name) -
                                        families_.begin());
    if (current_ < families_.size()) return;
    families_.push_back({whole, "# HELP " + whole + " " + std::string(help) + "\n# TYPE " + whole +
                                    " " + std::string(type) + "\n"});
  }

  void sample(const std::string& value, const std::string& labels = "",
              std::string_view suffix = "") {
    block& into = families_[current_];
    into.text += into.name + std::string(suffix) + "{" + pool_label_ + labels + "} " + value + "\n";
  }

  void gauge(std::string_view name, std::string_view help, std::size_t value,
             const std::string& labels = "") {
    family(name, "gauge", help);
    sample(std::to_string(value), labels);
  }

  void durations(std::string_view name, std::string_view help, const detail::histogram& values) {
    family(name, "histogram", help);
    std::uint64_t total = 0;
    for (std::size_t i = 0; i < values.counts.size(); ++i) {
      total += values.counts.at(i);
      const seconds bound = detail::histogram::upper_bound(i);
      const bool bounded = i < detail::histogram::bounded_buckets;
      sample(std::to_string(total),
             next_label("le", bounded ? detail::format_number(bound.count()) : "+Inf"), "_bucket");
    }
    sample(detail::format_number(values.sum.count()), "", "_sum");
    sample(std::to_string(total), "", "_count");
  }

  [[nodiscard]] std::string text() const {
    std::string all;
    for (const block& one : families_) all += one.text;
    return all;
  }

 private:
  struct block {
    std::string name;
    std::string text;
  };

  std::string pool_label_;
  std::vector<block> families_;
  std::size_t current_ = 0;
};

void expose_destination(exposition& page, const destination_stats& one) {
  const std::string label = next_label("destination", one.key);
  page.gauge("destination_queued_tasks", "Tasks waiting to start, by destination.", one.queued,
             label);
  page.gauge("destination_running_tasks", "Tasks that count against a destination's limit.",
             one.running, label);
  page.family("destination_tasks_total", "counter", "Tasks by destination and how they ended.");
  page.sample(std::to_string(one.succeeded), label + next_label("outcome", "succeeded"));
  page.sample(std::to_string(one.failed), label + next_label("outcome", "failed"));
  if (one.limit == 0) return;
  page.gauge("destination_limit", "Tasks that may run at once for a destination.", one.limit,
             label);
  page.gauge("destination_held", "1 while a retry-after or a quota holds a destination.",
             one.held ? 1 : 0, label);
}

void expose_pool(exposition& page, detail::scheduler& owner) {
  const stats now = owner.stats();
  detail::histogram waits;
  detail::histogram runs;
  owner.workers().add_histograms(waits, runs);

  page.gauge("limit", "Tasks that may run at once.", now.limit);
  page.gauge("threads", "Live worker threads.", now.threads);
  page.gauge("queued_tasks", "Tasks waiting to start.", now.queued);
  page.gauge("running_tasks", "Tasks that count against the limit.", now.running);
  page.gauge("blocked_tasks", "Tasks that wait for other tasks or are stuck.", now.blocked);
  page.family("threads_started_total", "counter", "Worker threads started.");
  page.sample(std::to_string(now.threads_started));
  page.family("tasks_total", "counter", "Tasks by how they ended.");
  page.sample(std::to_string(now.succeeded), next_label("outcome", "succeeded"));
  page.sample(std::to_string(now.failed), next_label("outcome", "failed"));
  page.sample(std::to_string(now.cancelled), next_label("outcome", "cancelled"));
  page.family("controller_state", "gauge", "1 for the state that the controller is in.");
  using enum control_state;
  for (const control_state state : {steady, base, add_thread, max, remove_thread}) {
    page.sample(state == now.state ? "1" : "0", next_label("state", to_string(state)));
  }
  page.durations("queue_wait_seconds", "Time from post to start, sampled at high rates.", waits);
  page.durations("run_seconds", "Time from start to end, averaged over runs of tiny tasks.", runs);
  if (!owner.destinations().in_use()) return;
  for (const destination_stats& one : owner.labels().read(owner.destinations()))
    expose_destination(page, one);
}

}  // namespace

std::string pool::metrics() const { return metrics_of({this}); }

std::string metrics_of(const std::vector<const pool*>& pools) {
  const auto name_of = [](const pool* one) {
    return detail::valid_utf8(detail::scheduler_of(*one).settings().name);
  };
  std::set<std::string> taken;
  for (const pool* one : pools) {
    detail::require(one != nullptr, "metrics_of() was given a null pointer");
    taken.insert(name_of(one));
  }

  exposition page;
  std::set<const pool*> shown;
  std::set<std::string> names_shown;
  for (const pool* one : pools) {
    if (!shown.insert(one).second) continue;
    const std::string name = name_of(one);
    std::string label = name;
    if (!names_shown.insert(name).second) {
      for (int number = 2; !taken.insert(label).second; ++number)
        label = name + "#" + std::to_string(number);
    }
    page.begin_pool(label);
    expose_pool(page, detail::scheduler_of(*one));
  }
  return page.text();
}

}  // namespace flyball
