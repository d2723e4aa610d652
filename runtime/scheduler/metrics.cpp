// pool::metrics(), in the Prometheus text exposition format.
#include <string>
#include <string_view>

#include <flyball/pool.hpp>

#include "scheduler/scheduler.hpp"
#include "support/text.hpp"

namespace flyball {
namespace {

class exposition {
 public:
  explicit exposition(std::string_view pool_name) {
    for (const char letter : detail::valid_utf8(pool_name)) {
      if (letter == '\\' || letter == '"' || letter == '\n') pool_label_ += '\\';
      pool_label_ += letter == '\n' ? 'n' : letter;
    }
  }

  void family(std::string_view name, std::string_view type, std::string_view help) {
    name_ = "flyball_" + std::string(name);
    text_ += "# HELP " + name_ + " " + std::string(help) + "\n# TYPE " + name_ + " " +
             std::string(type) + "\n";
  }

  void sample(const std::string& value, std::string_view suffix = "", std::string_view label = "",
              std::string_view label_value = "") {
    text_ += name_ + std::string(suffix) + "{pool=\"" + pool_label_;
    if (!label.empty()) text_ += "\"," + std::string(label) + "=\"" + std::string(label_value);
    text_ += "\"} " + value + "\n";
  }

  void gauge(std::string_view name, std::string_view help, std::size_t value) {
    family(name, "gauge", help);
    sample(std::to_string(value));
  }

  void durations(std::string_view name, std::string_view help, const detail::histogram& values) {
    family(name, "histogram", help);
    std::uint64_t total = 0;
    for (std::size_t i = 0; i < values.counts.size(); ++i) {
      total += values.counts.at(i);
      const seconds bound = detail::histogram::upper_bound(i);
      sample(
          std::to_string(total), "_bucket", "le",
          i < detail::histogram::bounded_buckets ? detail::format_number(bound.count()) : "+Inf");
    }
    sample(detail::format_number(values.sum.count()), "_sum");
    sample(std::to_string(total), "_count");
  }

  [[nodiscard]] const std::string& text() const { return text_; }

 private:
  std::string pool_label_;
  std::string name_;
  std::string text_;
};

}  // namespace

std::string pool::metrics() const {
  const flyball::stats now = stats();
  detail::histogram waits;
  detail::histogram runs;
  scheduler_->workers().add_histograms(waits, runs);

  exposition page(scheduler_->settings().name);
  page.gauge("limit", "Tasks that may run at once.", now.limit);
  page.gauge("threads", "Live worker threads.", now.threads);
  page.gauge("queued_tasks", "Tasks waiting to start.", now.queued);
  page.gauge("running_tasks", "Tasks that count against the limit.", now.running);
  page.gauge("blocked_tasks", "Tasks that wait for other tasks or are stuck.", now.blocked);
  page.family("threads_started_total", "counter", "Worker threads started.");
  page.sample(std::to_string(now.threads_started));
  page.family("tasks_total", "counter", "Tasks by how they ended.");
  page.sample(std::to_string(now.succeeded), "", "outcome", "succeeded");
  page.sample(std::to_string(now.failed), "", "outcome", "failed");
  page.sample(std::to_string(now.cancelled), "", "outcome", "cancelled");
  page.family("controller_state", "gauge", "1 for the state that the controller is in.");
  using enum control_state;
  for (const control_state state : {steady, base, add_thread, max, remove_thread}) {
    page.sample(state == now.state ? "1" : "0", "", "state", to_string(state));
  }
  page.durations("queue_wait_seconds", "Time from post to start, sampled at high rates.", waits);
  page.durations("run_seconds", "Time from start to end, averaged over runs of tiny tasks.", runs);
  return page.text();
}

}  // namespace flyball
