#include "scheduler/tuner.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "control/meter.hpp"
#include "scheduler/scheduler.hpp"
#include "scheduler/topology.hpp"

namespace flyball::detail {
namespace {

using namespace std::chrono_literals;

std::optional<learned_state> warm_start(scheduler& owner) {
  const std::filesystem::path& path = owner.settings().state_file;
  try {
    if (path.empty()) return std::nullopt;
    return load_learned_state(path);
  } catch (const std::exception& error) {
    owner.errors()->warn(std::string(error.what()) + "; starting cold");
    return std::nullopt;
  }
}

// The cores say nothing about what a service can take, and tasks that compute show it within
// milliseconds. The paper's rules cannot tell, and climb too slowly to start small.
std::size_t first_limit(const options& settings, std::size_t cores) {
  if (settings.initial_threads > 0) return settings.initial_threads;
  return settings.tuning.rules == rule_set::paper ? cores : std::min<std::size_t>(cores, 2);
}

}  // namespace

tuner::tuner(scheduler& owner, std::size_t cores)
    : owner_(&owner),
      cores_(cores),
      control_({.min_limit = owner.settings().min_threads,
                .max_limit = owner.settings().max_threads,
                .initial_limit = first_limit(owner.settings(), cores),
                .cores = cores,
                .tuning = owner.settings().tuning,
                .warm_start = warm_start(owner),
                .on_decision =
                    [this](const decision& made) {
                      decisions_.push_back(made);
                      decided_limit_ = made.new_limit;
                    }}),
      room_([&owner](std::string_view text) { owner.errors()->warn(text); },
            owner.settings().stack_size),
      decided_limit_(control_.limit()),
      looks_(owner, 1),
      saves_(owner, 1),
      state_(owner.settings().min_threads < owner.settings().max_threads ? control_.state()
                                                                         : control_state::steady) {
  if (!owner.settings().trace_file.empty()) trace_.emplace(owner, now());
  owner.workers().start_at(control_.limit());
}

// A refusal can take microseconds, so nothing more starts until the controller has answered.
void tuner::count_toward_alarm(std::uint32_t failures, bool overloaded) {
  const bool armed = failures_until_alarm_.load(std::memory_order_relaxed) > 0;
  const std::int64_t before =
      armed ? failures_until_alarm_.fetch_sub(failures, std::memory_order_relaxed) : 0;
  const bool tripped = before > 0 && before <= failures;
  if (!overloaded && !tripped && !paced_.load(std::memory_order_relaxed)) return;
  if (!looks_are_slow_.load(std::memory_order_relaxed)) owner_->workers().await_tuner(true);
  if (!look_at(clock::now())) owner_->workers().await_tuner(false);
}

bool tuner::look_at(clock::time_point when) noexcept {
  if (owner_->timers().set(unowned(), when)) return true;
  if (!owner_->stopped() && !warned_.exchange(true)) {
    owner_->notices().send(task([this] {
      owner_->errors()->warn("cannot start the timer thread; carrying on without tuning");
    }));
  }
  return false;
}

void tuner::ring() noexcept {
  if (!owner_->settings().child_cpu_time) {
    try_to_look();
  } else if (looks_.waiting() == 0) {
    looks_.send(task([this] { try_to_look(); }));
  }
}

// Whatever goes wrong, the tasks must not be left waiting for the next look.
void tuner::try_to_look() noexcept {
  try {
    look();
  } catch (...) {
    owner_->workers().await_tuner(false);
    look_at(deadline_after(250ms));
    owner_->errors()->report(std::current_exception());
  }
}

void tuner::look() {
  constexpr auto between_core_counts = 2s;

  if (clock::now() - cores_read_at_ > between_core_counts) {
    cores_ = usable_cores();
    cores_read_at_ = clock::now();
    control_.set_cores(cores_);
  }
  const worker_set_survey found =
      owner_->workers().survey(control_.stuck_after(), cores_, child_cpu_since_last_look());
  observation seen = watch_silence(found);
  seen.refused = count_refused_logins(found);
  const bool fixed = found.min_threads == found.max_threads;
  const std::size_t old_limit = control_.limit();
  const std::size_t old_decided = decided_limit_;
  starved_looks_ = starved(seen, old_limit) ? std::min(starved_looks_ + 1, 16) : 0;
  const bool was_backing_off = control_.backing_off();
  control_.observe(now(), seen);
  if (!fixed) {
    const bool lowered = !was_backing_off || control_.limit() < old_limit || control_.hold() > 0s;
    overshoots_.add(clock::now(), seen, control_.backing_off() && lowered);
  }
  const std::size_t room =
      fixed ? found.max_threads
            : room_.bound(seen, found.present, found.min_threads, old_decided, decided_limit_);
  control_.set_bounds(found.min_threads, std::min(room, found.max_threads));
  if (fixed) decisions_.clear();
  state_ = fixed ? control_state::steady : control_.state();
  track_throughput(seen);
  steer(found, fixed);

  if (!fixed) explain_slowness(seen);
  if (trace_) trace_->add(now(), seen, old_limit, state_, decisions_);
  for (const decision& made : std::exchange(decisions_, {})) announce(made);
  if (!fixed && clock::now() - saved_at_ > 1min) save_state();
}

void tuner::announce(const decision& made) {
  if (!owner_->settings().on_decision) return;
  if (owner_->notices().waiting() < most_unheard_decisions) {
    owner_->notices().send(task([this, made] {
      if (!owner_->errors()->closed()) owner_->settings().on_decision(made);
    }));
  } else if (!warned_of_backlog_.exchange(true)) {
    owner_->notices().send(task([this] {
      owner_->errors()->warn("on_decision cannot keep up, so some decisions are not passed to it");
    }));
  }
}

// Slots that stay full with nothing waiting for them are no reason to add more.
observation tuner::watch_silence(const worker_set_survey& found) {
  observation seen = found.seen;
  silent_for_ = seen.ended() > 0 ? seconds(0) : silent_for_ + seen.elapsed;
  if (!found.has_backlog && 2 * silent_for_ > owner_->settings().tuning.patience) seen.busy /= 2;
  return seen;
}

// Where some threads fail again and again and the others never do, the service has no more
// connections to give. It may take longer to say so than to do the work.
std::uint64_t tuner::count_refused_logins(const worker_set_survey& found) {
  // Also longer than the tail of a run of bad items.
  const std::uint64_t beyond_chance = std::max<std::uint64_t>(16, 3 * found.succeeding_threads);
  const observation& seen = found.seen;
  const std::uint64_t served =
      seen.succeeded - std::min(seen.succeeded, seen.instants + seen.bad_items);
  clean_run_ = seen.failed > found.unproven_failures ? 0 : clean_run_ + served;
  some_threads_fail_ =
      clean_run_ >= beyond_chance && (some_threads_fail_ || found.repeated_failures > 0);
  return some_threads_fail_ ? found.unproven_failures : 0;
}

void tuner::steer(const worker_set_survey& found, bool fixed) {
  constexpr int starved_looks_before_rest = 3;
  const observation& seen = found.seen;

  steering_orders next{.limit = control_.limit(),
                       .hold = !fixed && control_.hold() > seconds(0),
                       .would_rest = starved_looks_ >= starved_looks_before_rest &&
                                     control_.limit() >= decided_limit_};
  // What sleeping threads hold, such as connections, may be just what the service is short of.
  // Those that were needed within a second are kept, as they are likely to be again.
  since_needed_ += seen.elapsed;
  if (decided_limit_ >= needed_threads_ || since_needed_ > 1s) {
    needed_threads_ = decided_limit_;
    since_needed_ = seconds(0);
  }
  if (!fixed && seen.failed > 0 && control_.backing_off()) {
    next.threads_to_keep = needed_threads_ + needed_threads_ / 4;
  }

  paced_ = !fixed && control_.paced();
  failures_until_alarm_ = fixed ? 0 : static_cast<std::int64_t>(control_.failure_alarm());
  if (owner_->workers().steer(next)) {
    seconds interval = control_.interval();
    if (next.would_rest && !next.hold)
      interval = std::min<seconds>(interval * starved_looks_, 250ms);
    look_at(deadline_after(interval));
  } else {
    throughput_ = 0;
    if (trace_) look_at(deadline_after(trace_->longest_rest(now())));
  }
}

// Whoever reports overload expects the pool to slow down.
void tuner::explain_slowness(const observation& seen) {
  constexpr seconds noticeable = 3s;
  // A slowdown that a task has asked for needs no explanation.
  told_of_overload_ = seen.overloaded > 0 || (told_of_overload_ && slowed_for_ > seconds(0));
  slowed_for_ = control_.backing_off() ? slowed_for_ + std::min<seconds>(seen.elapsed, 250ms)
                                       : std::max(seconds(0), slowed_for_ - seen.elapsed);
  if (slowed_for_ < noticeable || told_of_overload_ || std::exchange(slowness_explained_, true))
    return;
  owner_->errors()->warn(
      "running fewer tasks, as failures look like an overloaded or unreachable service. " +
      std::string(failure_hints));
}

seconds tuner::child_cpu_since_last_look() {
  const auto& read = owner_->settings().child_cpu_time;
  std::optional<seconds> total;
  if (read && control_.limit() <= worker_set::metered_threads_per_core * cores_) {
    const clock::time_point began = clock::now();
    owner_->errors()->guard([&] { total = read(); });
    looks_are_slow_ = clock::now() - began > 100ms;
  }
  const std::optional<seconds> before = std::exchange(child_cpu_, total);
  return total && before && *total > *before ? *total - *before : seconds(0);
}

void tuner::track_throughput(const observation& seen) {
  if (seen.elapsed <= seconds(0)) return;
  const double latest = static_cast<double>(seen.succeeded - seen.bad_items) / seen.elapsed.count();
  throughput_ = std::lerp(latest, throughput_.load(), std::exp(-seen.elapsed / throughput_memory));
}

void tuner::save_state() {
  const std::optional<learned_state> learned = control_.learned();
  if (owner_->settings().state_file.empty() || !learned || learned == saved_) return;
  saved_ = learned;
  saved_at_ = clock::now();
  saves_.send(task([this, state = *learned] {
    try {
      save_learned_state(owner_->settings().state_file, state);
    } catch (const std::exception& error) {
      owner_->errors()->warn(error.what());
    }
  }));
}

void tuner::finish() noexcept {
  owner_->errors()->guard([this] {
    save_state();
    if (!trace_) return;
    const observation last = owner_->workers().survey(control_.stuck_after(), cores_, 0s).seen;
    trace_->add(now(), last, control_.limit(), state_, {});
    trace_->finish(now());
    trace_.reset();
  });
}

void tuner::fill(stats& figures) const {
  figures.state = state_;
  figures.throughput = throughput_;
}

}  // namespace flyball::detail
