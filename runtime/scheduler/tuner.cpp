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
    return path.empty() ? std::nullopt : load_learned_state(path);
  } catch (const std::exception& error) {
    owner.errors()->warn(std::string(error.what()) + "; starting cold");
    return std::nullopt;
  }
}

}  // namespace

tuner::tuner(scheduler& owner, std::size_t cores)
    : owner_(&owner),
      cores_(cores),
      control_({.min_limit = owner.settings().min_threads,
                .max_limit = owner.settings().max_threads,
                .initial_limit =
                    owner.settings().initial_threads > 0 ? owner.settings().initial_threads : cores,
                .cores = cores,
                .tuning = owner.settings().tuning,
                .warm_start = warm_start(owner),
                .on_decision = [this](const decision& made) { decisions_.push_back(made); }}),
      room_([&owner](std::string_view text) { owner.errors()->warn(text); }),
      state_(owner.settings().min_threads < owner.settings().max_threads ? control_.state()
                                                                         : control_state::steady) {
  if (!owner.settings().trace_file.empty()) trace_.emplace(owner.settings(), now());
  owner.workers().start_at(control_.limit());
}

void tuner::note_failures(std::uint32_t count, bool overloaded) {
  const bool armed = failures_until_alarm_.load(std::memory_order_relaxed) > 0;
  const std::int64_t before =
      armed ? failures_until_alarm_.fetch_sub(count, std::memory_order_relaxed) : 0;
  if (overloaded || (before > 0 && before <= count)) look_now();
}

void tuner::look_at(clock::time_point when) noexcept {
  try {
    owner_->timers().set(std::shared_ptr<alarm>(std::shared_ptr<void>(), this), when);
  } catch (const std::exception& error) {
    if (!warned_.exchange(true)) {
      owner_->errors()->warn("cannot start the timer thread (" + std::string(error.what()) +
                             "); carrying on without tuning");
    }
  }
}

void tuner::ring() noexcept {
  owner_->errors()->guard([this] { look(); });
}

void tuner::look() {
  constexpr auto between_core_counts = 2s;
  constexpr int starved_looks_before_rest = 3;

  if (clock::now() - cores_read_at_ > between_core_counts) {
    cores_ = usable_cores();
    cores_read_at_ = clock::now();
    control_.set_cores(cores_);
  }
  const auto [seen, min_threads, max_threads, present] =
      owner_->workers().survey(control_.stuck_after(), cores_, child_cpu_since_last_look());
  const bool fixed = min_threads == max_threads;
  const std::size_t old_limit = control_.limit();
  starved_looks_ = starved(seen, old_limit) ? std::min(starved_looks_ + 1, 16) : 0;
  control_.observe(now(), seen);
  const std::size_t room =
      fixed ? max_threads : room_.bound(seen, present, min_threads, old_limit, control_.limit());
  control_.set_bounds(min_threads, std::min(room, max_threads));
  if (fixed) decisions_.clear();
  state_ = fixed ? control_state::steady : control_.state();
  track_throughput(seen);

  // A fixed pool pauses only when the service asks for it.
  if (seen.retry_after > seconds(0))
    asked_until_ = std::max(asked_until_, deadline_after(seen.retry_after));
  const seconds hold = fixed ? seconds(asked_until_ - clock::now()) : control_.hold();
  const bool holding = hold > seconds(0);
  const bool would_rest = starved_looks_ >= starved_looks_before_rest;
  failures_until_alarm_ = 0;
  if (owner_->workers().steer(control_.limit(), holding, would_rest)) {
    seconds interval = control_.interval();
    if (would_rest && !holding) interval = std::min<seconds>(interval * starved_looks_, 250ms);
    if (!fixed) failures_until_alarm_ = static_cast<std::int64_t>(control_.failure_alarm());
    look_at(deadline_after(holding ? std::min(interval, hold) : interval));
  } else {
    throughput_ = 0;
    if (trace_) look_at(deadline_after(1s));
  }

  if (trace_) trace_->add(now(), seen, old_limit, state_, decisions_, *owner_->errors());
  for (const decision& made : std::exchange(decisions_, {})) {
    if (const auto& observer = owner_->settings().on_decision) {
      owner_->errors()->guard([&] { observer(made); });
    }
  }
  if (!fixed && clock::now() - saved_at_ > 1min) save_state();
}

seconds tuner::child_cpu_since_last_look() {
  const auto& read = owner_->settings().child_cpu_time;
  std::optional<seconds> total;
  if (read && control_.limit() <= crew::metered_threads_per_core * cores_) {
    owner_->errors()->guard([&] { total = read(); });
  }
  const std::optional<seconds> before = std::exchange(child_cpu_, total);
  return total && before && *total > *before ? *total - *before : seconds(0);
}

void tuner::track_throughput(const observation& seen) {
  constexpr seconds memory = 500ms;
  if (seen.elapsed <= seconds(0)) return;
  const double latest = static_cast<double>(seen.succeeded - seen.bad_items) / seen.elapsed.count();
  throughput_ = std::lerp(latest, throughput_.load(), std::exp(-seen.elapsed / memory));
}

void tuner::save_state() {
  const std::optional<learned_state> learned = control_.learned();
  if (owner_->settings().state_file.empty() || !learned || learned == saved_) return;
  saved_ = learned;
  saved_at_ = clock::now();
  try {
    save_learned_state(owner_->settings().state_file, *learned);
  } catch (const std::exception& error) {
    owner_->errors()->warn(error.what());
  }
}

void tuner::finish() noexcept {
  owner_->errors()->guard([this] {
    save_state();
    if (!trace_) return;
    const observation last = owner_->workers().survey(control_.stuck_after(), cores_, 0s).seen;
    trace_->add(now(), last, control_.limit(), state_, {}, *owner_->errors());
    trace_->finish(now(), *owner_->errors());
    trace_.reset();
  });
}

void tuner::fill(stats& figures) const {
  figures.state = state_;
  figures.throughput = throughput_;
}

}  // namespace flyball::detail
