// The default rules. The search says what load the bottleneck is worth, the ceiling what the
// service allows, and the stall guard overrides both while nothing ends. The pacer makes that a
// limit.
#include <algorithm>
#include <cmath>
#include <utility>

#include "control/ceiling.hpp"
#include "control/constants.hpp"
#include "control/pacer.hpp"
#include "control/rules.hpp"
#include "control/search.hpp"
#include "control/stall_guard.hpp"

namespace flyball::detail {
namespace {

class adaptive_rules final : public rules {
 public:
  adaptive_rules(context& shared, const controller_options& options)
      : shared_(&shared), search_(shared, options), announced_(search_.load()) {}

  std::optional<decision> observe(const reading& next) override {
    const bool was_capped = capped();
    const bool was_stalled = stall_.load() > 0;
    const std::size_t limit = current().limit;
    const double in_force = load();

    const ceiling::verdict found = ceiling_.add(next, in_force, *shared_);
    if (found.acquitted) shared_->estimates.failures().acquit();
    charge(next.seen, found, in_force, limit);
    if (was_stalled && stall_.unfamiliar() && next.seen.ended() > 0) search_.adopt(stall_.load());
    stall_.add(next, limit, *shared_);
    const bool refused = found.refusals > 0;
    if (const auto made =
            refused || capped() ? search_.observe_capped(next, refused) : search_.observe(next)) {
      return announce(*made);
    }

    if (whole_load() == announced_ && capped() == was_capped) return std::nullopt;
    shared_->estimates.settle();
    return announce(decide(search_.state(), 0, why_moved(was_stalled, refused)));
  }

  std::optional<decision> bounds_moved() override {
    if (const std::optional<decision> made = search_.bounds_moved()) return announce(*made);
    if (whole_load() == announced_) return std::nullopt;
    return announce(decide(search_.state(), 0, decision_reason::bounds_changed));
  }

  [[nodiscard]] orders current() const override {
    const bounds& room = shared_->room;
    const seconds hold = bound_holds() ? seconds(0) : pacer_.hold(load(), room);
    const double tolerated = std::min(ceiling_.tolerated(shared_->estimates),
                                      static_cast<double>(orders().failure_alarm));
    return {.limit = pacer_.limit(load(), room),
            .hold = hold,
            .failure_alarm = 1 + static_cast<std::uint64_t>(tolerated),
            .paced = load() < real(room.least),
            .backing_off = capped() || hold > seconds(0)};
  }

  [[nodiscard]] std::optional<learned_state> learned() const override {
    std::optional<learned_state> state = search_.learned();
    if (state && ceiling_.holds_a_rate()) state->limit = std::min(state->limit, whole_load());
    return state;
  }

 private:
  [[nodiscard]] bool capped() const { return ceiling_.load() < real(search_.load()); }

  // A fixed size is never paced, and a lower bound that the user raised only while all is refused.
  [[nodiscard]] bool bound_holds() const {
    const bounds& room = shared_->room;
    const seconds round = std::max(shared_->estimates.duration(), constants::hiccup);
    return room.least == room.most || (room.least > 1 && !ceiling_.shut_for(round));
  }

  [[nodiscard]] double load() const {
    if (stall_.load() > 0) return real(shared_->room.fit(real(stall_.load())));
    const double allowed = std::min(real(search_.load()), ceiling_.load());
    return bound_holds() ? std::max(allowed, real(shared_->room.least)) : allowed;
  }
  [[nodiscard]] std::size_t whole_load() const { return shared_->room.fit(std::ceil(load())); }

  // A rate charges each task alike. Otherwise tasks pay for their time, and a refusal for a
  // success's.
  void charge(const observation& seen, ceiling::verdict found, double in_force, std::size_t limit) {
    const seconds unit = std::max(ceiling_.unit(), constants::tiny_task);
    seconds used = (found.served + found.refusals) * unit;
    if (!ceiling::is_rate(in_force, shared_->room)) {
      const seconds failure = seen.failure_time / std::max(real(seen.failed), 1.0);
      used = std::min(seen.busy, real(limit) * seen.elapsed) +
             found.refusals * std::max(unit - failure, seconds(0));
    }
    pacer_.charge(used, seen.elapsed, in_force, unit);
    const seconds patience = shared_->parameters.patience;
    pacer_.cap(std::clamp(constants::paces_held * unit / load(), patience,
                          constants::slowest_pace * patience),
               load());
    if (found.anew || (bound_holds() && load() <= real(shared_->room.least))) pacer_.forgive();
  }

  [[nodiscard]] decision_reason why_moved(bool was_stalled, bool refused) const {
    using enum decision_reason;
    if (stall_.load() > 0) return no_completions;
    if (was_stalled) return completions_resumed;
    if (capped() && ceiling_.holds_a_rate()) return quota_found;
    return refused || whole_load() < announced_ ? failures_surged : failures_eased;
  }

  decision announce(decision made) {
    made.new_limit = announced_ = whole_load();
    if (capped()) made.state = control_state::steady;
    return made;
  }

  context* shared_;
  search search_;
  ceiling ceiling_;
  stall_guard stall_;
  pacer pacer_;
  std::size_t announced_;
};

}  // namespace

std::unique_ptr<rules> make_adaptive_rules(context& shared, const controller_options& options) {
  return std::make_unique<adaptive_rules>(shared, options);
}

}  // namespace flyball::detail
