#include <flyball/controller.hpp>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <stdexcept>
#include <utility>

#include "control/brake.hpp"
#include "control/meter.hpp"
#include "control/quota.hpp"
#include "control/search.hpp"
#include "control/stall_guard.hpp"

namespace flyball {
namespace {

using namespace std::chrono_literals;
using enum decision_reason;

void require_sane(const observation& seen) {
  for (const double value : {seen.elapsed.count(), seen.busy.count(), seen.cpu.count(), seen.work,
                             seen.success_time.count(), seen.failure_time.count(), seen.root_time,
                             seen.retry_after.count()}) {
    if (!std::isfinite(value) || value < 0) {
      throw std::invalid_argument("flyball: an observation has a negative or non-finite field");
    }
  }
}

tuning validated(const tuning& parameters) {
  parameters.validate();
  return parameters;
}

}  // namespace

// Feeds the search with clean batches, and overrides it when waiting for a batch would do harm.
class controller::machine {
 public:
  explicit machine(controller_options options)
      : adaptive_(options.tuning.rules == rule_set::adaptive),
        search_(validated(options.tuning), {options.min_limit, options.max_limit, options.cores}),
        stall_(options.tuning.patience),
        on_decision_(std::move(options.on_decision)) {
    const std::optional<learned_state>& warm = options.warm_start;
    if (warm) search_.room().recall_wall(warm->wall);
    search_.restart(warm ? warm->limit : options.initial_limit, period_over, !warm);
    limit_ = target_ = search_.size();
  }

  void observe(moment now, const observation& seen) {
    require_sane(seen);
    now_ = now;
    hold_ = std::max(hold_ - seen.elapsed, seen.retry_after);
    if (seen.elapsed <= seconds(0)) return;
    since_move_ += seen.elapsed;
    backlog_ = !detail::starved(seen, limit_);
    const std::optional<detail::batch> closed = meter_.add(seen, limit_);
    if (adaptive_ && (handle_silence(seen) || handle_failures(seen) || handle_collapse(seen)))
      return;
    if (backlog_) search_.spend(seen);
    if (limit_ < target_) {
      ramp(seen);
    } else if (closed) {
      window_ = {};
      if (const auto made = search_.add(*closed, now)) follow(*made);
    }
  }

  [[nodiscard]] seconds interval() const {
    // Each observation costs the observer a wake-up and a look at every thread.
    const seconds shortest = 1ms + 4us * static_cast<double>(limit_);
    const seconds longest = 250ms;
    const bool calm = state() == control_state::steady || !backlog_;
    const seconds scale = std::max(meter_.duration(), meter_.silence());
    const seconds usual = std::clamp(scale / (calm ? 2 : 6), calm ? 10 * shortest : shortest,
                                     std::max(longest, 10 * shortest));
    return hold() > seconds(0) ? std::min(usual, hold()) : usual;
  }

  [[nodiscard]] std::uint64_t failure_alarm() const {
    if (brake_ && brake_->paces()) return 1;
    // Twice what the usual share of failures would bring in an interval.
    const observation& usual = this->usual();
    const double expected =
        usual.failed > 0 ? static_cast<double>(usual.failed) * (interval() / usual.elapsed) : 0;
    constexpr std::uint64_t enough_to_tell = 4;
    return enough_to_tell + static_cast<std::uint64_t>(2 * expected) + futile_failures_;
  }

  void set_bounds(std::size_t least, std::size_t most) {
    detail::headroom& room = search_.room();
    if (least == room.least() && most == room.most()) return;
    room.set_bounds(least, most);
    brake_.reset();
    quota_ = {};
    follow(search_.restart(limit_, bounds_changed, false));
    limit_ = target_;
  }

  void set_cores(std::size_t cores) { search_.room().set_cores(cores); }
  [[nodiscard]] std::size_t limit() const { return limit_; }
  [[nodiscard]] seconds hold() const {
    return std::max({hold_, brake_ ? seconds(0) : quota_.wait(), seconds(0)});
  }
  [[nodiscard]] control_state state() const { return search_.state(); }
  [[nodiscard]] seconds stuck_after() const { return stall_.stuck_after(meter_.duration()); }
  [[nodiscard]] std::optional<learned_state> learned() const { return search_.learned(); }

 private:
  // Each handler returns true if it has taken this observation out of the search's hands.

  bool handle_silence(const observation& seen) {
    const bool was_raised = stall_.raised();
    const bool unfamiliar = stall_.unfamiliar();
    const std::size_t wanted = stall_.add(seen, limit_, meter_.duration(), search_.room());
    if (wanted != limit_) {
      override_with(wanted, no_completions);
    } else if (was_raised && !stall_.raised()) {
      if (unfamiliar && seen.succeeded > 0) {
        follow(search_.restart(limit_, completions_resumed, true));
      } else {
        override_with(brake_ ? brake_->limit() : search_.size(), completions_resumed);
      }
      return false;
    }
    return stall_.raised();
  }

  bool handle_failures(const observation& seen) {
    const std::size_t least = search_.room().least();
    // When everything fails and nothing more can be done, looking ever more often is waste.
    constexpr std::uint64_t plenty = 1'000'000;
    futile_failures_ =
        seen.succeeded > 0 || limit_ > least ? 0 : std::min(futile_failures_ + seen.failed, plenty);
    const bool was_paced = quota_.known();
    quota_.add(seen);
    if (brake_) {
      const auto action = brake_->add(seen);
      hold_ = std::max(hold_, brake_->pace());
      if (action == detail::brake::action::tightened)
        override_with(brake_->limit(), failures_surged);
      if (action == detail::brake::action::released)
        release_brake(*std::exchange(brake_, std::nullopt));
      return true;
    }
    successes_since_brake_ += seen.succeeded;
    if (quota_.known()) {
      override_with(search_.room().fit(static_cast<double>(quota_.threads())), quota_found);
      if (seen.failed == 0) window_ = {};
    } else if (was_paced) {
      follow(search_.restart(limit_, failures_eased, false));
    }

    window_ += seen;
    const std::optional<std::size_t> retreat = quota_.known() ? std::nullopt : search_.retreat();
    if (!retreat && detail::failures_predate(window_, since_move_ - seen.elapsed)) window_ = {};
    // Quick failures are reported before the successes that began with them.
    observation begun = window_;
    begun.succeeded += limit_;
    if (!detail::fails_more(usual(), begun)) return quota_.known();
    if (retreat) {
      follow(search_.undo_step(limit_, step_refused));
    } else {
      override_with(brake_.emplace(limit_, least, usual(), window_).limit(), failures_surged);
    }
    return true;
  }

  // A surge may have been an outage or a spent quota, which say nothing against the old size, so
  // that gets one more chance. If failures come straight back, the service takes fewer now.
  void release_brake(const detail::brake& released) {
    constexpr double straight_back = 2;  // rounds
    const bool came_back = !quota_.known() && second_chance_ &&
                           static_cast<double>(successes_since_brake_) <
                               straight_back * static_cast<double>(released.surge_size());
    // Some failures whatever the load: the input has got worse, and that is the new normal.
    const bool bad_input =
        came_back ? released.was_futile() : released.was_mixed() && !quota_.known();
    const bool lasting = came_back || bad_input;
    if (bad_input) quota_ = {};
    if (!lasting) quota_.surge_ended(released.surge_size(), released.usual());
    second_chance_ = !lasting;
    successes_since_brake_ = 0;
    before_surge_ = bad_input ? observation() : released.usual();
    search_.room().recall_wall(0);
    if (quota_.known()) {
      override_with(search_.room().fit(static_cast<double>(quota_.threads())), quota_found);
    } else {
      follow(search_.restart(lasting ? limit_ : released.surge_size(), failures_eased, lasting));
    }
  }

  // The share of failures to expect.
  [[nodiscard]] const observation& usual() const {
    const observation& measured = search_.baseline().seen();
    const bool cleaner =
        measured.failed * before_surge_.ended() > before_surge_.failed * measured.ended();
    return quota_.known() || cleaner || measured.ended() < before_surge_.ended() / 2 ? before_surge_
                                                                                     : measured;
  }

  // A step off a cliff makes a round take many times longer, so do not wait for one.
  bool handle_collapse(const observation& seen) {
    const std::optional<std::size_t> retreat = search_.retreat();
    const detail::measurement& before = search_.baseline();
    if (!retreat || before.samples() == 0 || before.throughput() <= 0) return false;
    if (detail::starved(seen, *retreat) && !fills_cores(seen)) return false;
    probe_ += seen;
    // Less than a few time slices says more about the operating system than about the step.
    if (probe_.elapsed < 15ms) return false;
    // Threads beyond the cores may starve the producer, and then no batch would ever judge them.
    constexpr double some_gain = 1.03;
    if (*retreat >= search_.room().cores() && fills_cores(probe_) &&
        probe_.elapsed > 2 * meter_.duration() &&
        probe_.work < some_gain * before.throughput() * probe_.elapsed.count()) {
      follow(search_.undo_step(limit_, cannot_grow));
      return true;
    }
    const double weight = before.seen().work / before.samples();
    // Less one round, as the threads may all be about to finish.
    const double expected =
        before.throughput() / weight * (probe_.elapsed - detail::hiccup).count() -
        static_cast<double>(*retreat);
    constexpr double fewest = 8;
    if (expected < fewest) return false;
    const double shortfall = std::log(expected / (probe_.work / weight + 1));
    const double error = std::sqrt(before.variance() + before.noise() / expected);
    constexpr double clearly_less = 0.15;
    if (shortfall < clearly_less + 2 * error) return false;
    follow(search_.undo_step(limit_, step_harmed));
    return true;
  }

  [[nodiscard]] bool fills_cores(const observation& seen) const {
    constexpr double most = 0.85;
    const auto cores = static_cast<double>(search_.room().cores());
    return cores > 0 && seen.cpu >= most * cores * seen.elapsed;
  }

  // A rise is spread over part of a task's duration: the new tasks do not arrive as one burst, and
  // refusals show at the level that causes them.
  void ramp(const observation& seen) {
    meter_.settle();
    constexpr double durations = 0.6;
    const double share =
        std::min(1.0, since_move_ / (durations * std::max(meter_.duration(), seen.elapsed)));
    limit_ = ramp_from_ +
             static_cast<std::size_t>(std::ceil(share * static_cast<double>(target_ - ramp_from_)));
  }

  void override_with(std::size_t limit, decision_reason why) {
    if (limit == target_ && why != failures_surged) return;
    decision made;
    made.state = state();
    made.reason = why;
    made.new_limit = limit;
    follow(made);
    limit_ = limit;
  }

  void follow(decision made) {
    made.time = now_;
    made.old_limit = target_;
    if (made.new_limit != limit_) {
      // After a harmful step, even the next round queues behind its tasks.
      meter_.settle(made.reason == step_harmed ? 2 : 1);
      since_move_ = seconds(0);
      probe_ = {};
    }
    window_ = {};
    target_ = made.new_limit;
    ramp_from_ = limit_;
    limit_ = search_.retreat() ? std::min(limit_ + 1, target_) : target_;
    if (on_decision_) on_decision_(made);
  }

  bool adaptive_;
  detail::search search_;
  detail::meter meter_;
  std::optional<detail::brake> brake_;
  detail::quota quota_;
  detail::stall_guard stall_;
  std::function<void(const decision&)> on_decision_;

  std::size_t limit_ = 1;
  std::size_t target_ = 1;
  std::size_t ramp_from_ = 1;
  moment now_{0};
  seconds since_move_{0};
  seconds hold_{0};
  bool backlog_ = true;
  observation window_;  // since the last batch or move
  observation before_surge_;
  bool second_chance_ = false;
  std::uint64_t successes_since_brake_ = 0;
  observation probe_;  // since the step on trial
  std::uint64_t futile_failures_ = 0;
};

controller::controller(controller_options options)
    : machine_(std::make_unique<machine>(std::move(options))) {}
controller::controller(controller&&) noexcept = default;
controller& controller::operator=(controller&&) noexcept = default;
controller::~controller() = default;

void controller::observe(moment now, const observation& seen) { machine_->observe(now, seen); }
std::size_t controller::limit() const { return machine_->limit(); }
seconds controller::hold() const { return machine_->hold(); }
control_state controller::state() const { return machine_->state(); }
seconds controller::interval() const { return machine_->interval(); }
std::uint64_t controller::failure_alarm() const { return machine_->failure_alarm(); }
seconds controller::stuck_after() const { return machine_->stuck_after(); }
std::optional<learned_state> controller::learned() const { return machine_->learned(); }
void controller::set_bounds(std::size_t min_limit, std::size_t max_limit) {
  machine_->set_bounds(min_limit, max_limit);
}
void controller::set_cores(std::size_t cores) { machine_->set_cores(cores); }

}  // namespace flyball
