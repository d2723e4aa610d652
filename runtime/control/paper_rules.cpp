// TCC as published (sections 3.1 and 3.4): one cut, steps of p, removals of r, the sample sizes of
// Eq. 24 and 25, and a fixed time in the steady state. Failures and silence get no answer.
#include <algorithm>
#include <chrono>
#include <cmath>
#include <utility>

#include "control/change_detector.hpp"
#include "control/equations.hpp"
#include "control/rules.hpp"

namespace flyball::detail {
namespace {

class paper_rules final : public rules {
  using enum control_state;
  using enum decision_reason;

 public:
  paper_rules(context& shared, const controller_options& options)
      : shared_(&shared),
        z_(normal_quantile(shared.parameters.confidence)),
        size_(options.warm_start ? cut(shared.room.fit(real(options.warm_start->limit)),
                                       shared.parameters.base_cut)
                                 : shared.room.fit(real(options.initial_limit))) {}

  std::optional<decision> observe(const reading& next) override {
    const moment before = std::exchange(now_, next.now);
    if (!next.full) shared_->estimates.settle();
    if (state_ == steady && next.full) rested_ += next.seen.elapsed;
    epoch_began_ = epoch_began_ || begins_epoch(before);
    if (!next.closed || !next.full) return std::nullopt;
    if (state_ == steady) return in_steady(*next.closed);
    here_ += measurement(*next.closed);
    if (state_ == add_thread) return in_add_thread();
    if (!suffices(here_)) return std::nullopt;
    if (state_ == base) return step_up(base_measured);
    return state_ == max ? in_max() : in_remove_thread();
  }

  std::optional<decision> bounds_moved() override {
    return move(base, shared_->room.fit(real(size_)), bounds_changed);
  }

  [[nodiscard]] orders current() const override { return {.limit = size_}; }
  [[nodiscard]] std::optional<learned_state> learned() const override { return learned_; }

 private:
  [[nodiscard]] const tuning& given() const { return shared_->parameters; }

  [[nodiscard]] bool begins_epoch(moment before) const {
    const auto epoch = std::chrono::round<moment>(given().epoch);
    return state_ == steady && epoch > moment(0) && before / epoch != now_ / epoch;
  }

  std::optional<decision> in_steady(const batch& next) {
    const bool changed = detector_.add(next) != change::none;
    const bool due = given().epoch > seconds(0) ? epoch_began_ : rested_ >= given().max_steady;
    if (!changed && !due) return std::nullopt;
    return move(base, cut(size_, given().base_cut), changed ? throughput_changed : period_over);
  }

  decision step_up(decision_reason why) {
    const std::size_t next =
        shared_->room.fit(std::max(real(size_) * (1 + given().growth_step), real(size_ + 1)));
    before_ = here_;
    size_before_ = size_;
    return next > size_ ? move(add_thread, next, why) : move(max, size_, cannot_grow);
  }

  std::optional<decision> in_add_thread() {
    // Threads are whole numbers, so the required gain is scaled to the step really taken.
    const double needed =
        given().required_gain / given().growth_step * (real(size_) / real(size_before_) - 1);
    const double gain = gain_over(before_);
    const auto zone = indifference_zone::around(needed, given().indifference);
    const double noise = here_.noise() / std::pow(std::max(1 + gain, 0.5), 2);
    const double shortening = 1 - 1 / std::max(1 + gain, 0.5);
    if (here_.batches() < least_batches ||
        here_.samples() < second_samples(noise, zone, z_, shortening)) {
      return std::nullopt;
    }
    // A size that stays in use is the start of the next comparison.
    if (gain >= needed && !suffices(here_)) return std::nullopt;
    const std::size_t from = size_before_;
    if (gain >= needed) return compared(from, gain, needed, [&] { return step_up(step_paid); });
    return compared(from, gain, needed, [&] {
      return gain >= 0 ? move(max, size_, step_did_not_pay) : move(max, from, step_harmed);
    });
  }

  decision in_max() {
    before_ = here_;
    top_ = size_;
    return remove(peak_measured);
  }

  decision in_remove_thread() {
    const double gain = gain_over(before_);
    return compared(top_, gain, given().keep - 1, [&] {
      // When a service thrashes, the peak itself moves down.
      if (gain > 0) before_ = here_;
      return 1 + gain >= given().keep ? remove(throughput_kept)
                                      : rest(size_before_, throughput_lost);
    });
  }

  decision remove(decision_reason why) {
    size_before_ = size_;
    kept_ = here_;
    const std::size_t next = cut(size_, given().removal_step);
    return next < size_ ? move(remove_thread, next, why) : rest(size_, why);
  }

  decision rest(std::size_t size, decision_reason why) {
    rested_ = seconds(0);
    epoch_began_ = false;
    detector_ = change_detector(given().significant_change, kept_);
    learned_ = {.limit = size};
    return move(steady, size, why);
  }

  template <class Move>
  decision compared(std::size_t from, double gain, double needed, const Move& next) {
    const std::size_t to = size_;
    decision made = next();
    made.compared_from = from;
    made.compared_to = to;
    made.gain = gain;
    made.needed_gain = needed;
    return made;
  }

  decision move(control_state state, std::size_t size, decision_reason why) {
    const decision made = decide(state, size, why, here_);
    if (size != size_ || state_ == steady) {
      here_ = {};
      shared_->estimates.settle();
    }
    state_ = state;
    size_ = size;
    return made;
  }

  [[nodiscard]] bool suffices(const measurement& measured) const {
    const auto zone = indifference_zone::around(given().required_gain, given().indifference);
    return measured.batches() >= least_batches &&
           (measured.empty() || measured.samples() >= first_samples(measured.noise(), zone, z_));
  }

  [[nodiscard]] double gain_over(const measurement& other) const {
    return other.throughput() > 0 ? here_.throughput() / other.throughput() - 1 : 0;
  }

  [[nodiscard]] std::size_t cut(std::size_t size, double share) const {
    return shared_->room.fit(std::min(real(size) * (1 - share), real(size) - 1));
  }

  // Fewer give no variance to size the sample by.
  static constexpr std::size_t least_batches = 3;

  context* shared_;
  double z_;
  control_state state_ = base;
  std::size_t size_;
  measurement here_;
  std::size_t size_before_ = 1;
  measurement before_;  // the size before a step up, or the peak
  std::size_t top_ = 0;
  measurement kept_;  // the smallest size that keeps enough of the peak

  change_detector detector_{0};
  seconds rested_{0};
  moment now_{0};
  bool epoch_began_ = false;
  std::optional<learned_state> learned_;
};

}  // namespace

std::unique_ptr<rules> make_paper_rules(context& shared, const controller_options& options) {
  return std::make_unique<paper_rules>(shared, options);
}

}  // namespace flyball::detail
