// One path: an observation updates the estimates (meter), the rules read those and give a load
// within the bounds, and the load gives the limit. docs/controller.md has the model.
#include <flyball/controller.hpp>

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <string>
#include <utility>

#include "control/constants.hpp"
#include "control/rules.hpp"

namespace flyball {
namespace {

void require_sane(const observation& seen) {
  for (const double value : {seen.elapsed.count(), seen.busy.count(), seen.cpu.count(), seen.work,
                             seen.success_time.count(), seen.failure_time.count(), seen.root_time,
                             seen.retry_after.count()}) {
    if (!std::isfinite(value) || value < 0) {
      throw std::invalid_argument("flyball: an observation has a negative or non-finite field");
    }
  }
}

detail::bounds checked_bounds(std::size_t least, std::size_t most, std::size_t cores) {
  if (least < 1 || least > most) {
    throw std::invalid_argument("flyball: the bounds on the limit are " + std::to_string(least) +
                                " and " + std::to_string(most) +
                                " but must satisfy 1 <= minimum <= maximum");
  }
  return {.least = least, .most = most, .cores = cores};
}

detail::context context_for(const controller_options& options) {
  options.tuning.validate();
  return {.parameters = options.tuning,
          .room = checked_bounds(options.min_limit, options.max_limit, options.cores),
          .estimates = {}};
}

}  // namespace

class controller::machine {
 public:
  explicit machine(controller_options options)
      : shared_(context_for(options)),
        rules_(options.tuning.rules == rule_set::paper
                   ? detail::make_paper_rules(shared_, options)
                   : detail::make_adaptive_rules(shared_, options)),
        on_decision_(std::move(options.on_decision)),
        orders_(rules_->current()),
        decided_(orders_.limit) {}

  void observe(moment now, const observation& seen) {
    require_sane(seen);
    now_ = now;
    asked_hold_ = std::max(asked_hold_ - seen.elapsed, seen.retry_after);
    if (seen.elapsed <= seconds(0)) return;
    detail::reading next = shared_.estimates.add(now, seen, orders_.limit, shared_.room.cores);
    next.held = orders_.hold;
    full_ = next.full;
    follow(rules_->observe(next));
  }

  void set_bounds(std::size_t least, std::size_t most) {
    if (least == shared_.room.least && most == shared_.room.most) return;
    shared_.room = checked_bounds(least, most, shared_.room.cores);
    follow(rules_->bounds_moved());
  }

  void set_cores(std::size_t cores) { shared_.room.cores = cores; }

  [[nodiscard]] seconds interval() const {
    using namespace detail::constants;
    const seconds shortest = shortest_interval + interval_per_thread * detail::real(orders_.limit);
    const seconds calmest = 10 * shortest;
    const seconds look =
        std::max(shared_.estimates.round(), shared_.estimates.silence()) / looks_per_round;
    const bool calm = state_ == control_state::steady || !full_;
    const seconds usual = std::clamp(calm ? 2 * look : look, calm ? calmest : shortest,
                                     std::max(longest_interval, calmest));
    if (hold() <= seconds(0)) return usual;
    // A task that runs on at the lower bound puts off the end of the pacer's hold for as long.
    return std::min(usual, std::max(hold(), shared_.estimates.silence() / looks_per_round));
  }

  [[nodiscard]] seconds stuck_after() const {
    return std::max(shared_.parameters.patience,
                    detail::constants::stuck_rounds * shared_.estimates.round());
  }

  [[nodiscard]] const detail::orders& orders() const { return orders_; }
  [[nodiscard]] seconds hold() const { return std::max(asked_hold_, orders_.hold); }
  [[nodiscard]] control_state state() const { return state_; }
  [[nodiscard]] std::optional<learned_state> learned() const { return rules_->learned(); }

 private:
  void follow(std::optional<decision> made) {
    orders_ = rules_->current();
    if (!made) return;
    made->time = now_;
    made->old_limit = std::exchange(decided_, made->new_limit);
    state_ = made->state;
    if (on_decision_) on_decision_(*made);
  }

  detail::context shared_;
  std::unique_ptr<detail::rules> rules_;
  std::function<void(const decision&)> on_decision_;
  detail::orders orders_;
  std::size_t decided_;
  control_state state_ = control_state::base;
  moment now_{0};
  seconds asked_hold_{0};  // by a retry-after
  bool full_ = true;
};

controller::controller(controller_options options)
    : machine_(std::make_unique<machine>(std::move(options))) {}
controller::controller(controller&&) noexcept = default;
controller& controller::operator=(controller&&) noexcept = default;
controller::~controller() = default;

void controller::observe(moment now, const observation& seen) { machine_->observe(now, seen); }
std::size_t controller::limit() const { return machine_->orders().limit; }
seconds controller::hold() const { return machine_->hold(); }
control_state controller::state() const { return machine_->state(); }
seconds controller::interval() const { return machine_->interval(); }
std::uint64_t controller::failure_alarm() const { return machine_->orders().failure_alarm; }
bool controller::paced() const { return machine_->orders().paced; }
bool controller::backing_off() const { return machine_->orders().backing_off; }
seconds controller::stuck_after() const { return machine_->stuck_after(); }
std::optional<learned_state> controller::learned() const { return machine_->learned(); }
void controller::set_bounds(std::size_t min_limit, std::size_t max_limit) {
  machine_->set_bounds(min_limit, max_limit);
}
void controller::set_cores(std::size_t cores) { machine_->set_cores(cores); }

}  // namespace flyball
