#include "limiter/admission.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <utility>

#include "control/bounds.hpp"

namespace flyball::detail {

admission::admission(controller_options options, const limiter_options& more, clock::time_point now,
                     moment wall_offset)
    : max_limit_(options.max_limit),
      wall_offset_(wall_offset),
      rate_(more.rate, "rate"),
      control_(options),
      table_({.each = more.each_destination,
              .tuning = options.tuning,
              .most_running = max_limit_,
              .wall_offset = wall_offset,
              .on_decision = std::move(options.on_decision)},
             rate_),
      counted_until_(now) {}

void admission::add(permit_waiter& one, const destination* where, bool urgent,
                    clock::time_point now) {
  if (where == nullptr) {
    plain_line_.push_back(one);
    return;
  }
  check(*where);
  one.keyed = std::make_unique<keyed_start>();
  table_.add(one, *where, urgent ? &one : nullptr, now);
}

void admission::remove(permit_waiter& one, clock::time_point now) {
  if (one.keyed) {
    table_.remove(one, now);
  } else {
    plain_line_.erase(plain_line_.iterator_to(one));
  }
}

permit_waiter* admission::next(clock::time_point now) {
  look_if_due(now);
  due_ = plain_line_.empty() ? clock::time_point::max() : next_look_;
  permit_waiter* const chosen = in_use() < max_limit_ ? choose(now) : nullptr;
  if (chosen != nullptr) due_ = next_look_;
  return chosen;
}

permit_waiter* admission::choose(clock::time_point now) {
  permit_waiter* const plain = first_plain(now);
  double needed = 1;
  if (table_.waiting() > 0 && (keyed_turn_ || plain == nullptr)) {
    if (destination_waiter* const keyed = table_.next(now))
      return static_cast<permit_waiter*>(keyed);
    due_ = std::min(due_, table_.next_due());
    // Out of turn, it lets the bucket fill for heavy work, which could otherwise never start.
    needed = std::max(needed, table_.saving_for());
  }
  return plain != nullptr && rate_allows(needed, now) ? plain : nullptr;
}

permit_waiter* admission::first_plain(clock::time_point now) {
  if (plain_line_.empty() || plain_in_use_ >= ramp_.at(now) || now < held_until_) return nullptr;
  const auto first = std::ranges::find(plain_line_, false, &permit_waiter::away);
  return first != plain_line_.end() ? &*first : nullptr;
}

bool admission::rate_allows(double weight, clock::time_point now) {
  const clock::time_point ready = rate_.ready_at(weight);
  if (ready > now) due_ = std::min(due_, ready);
  return ready <= now;
}

bool admission::may_have_room() const {
  return in_use() < max_limit_ && (plain_in_use_ < control_.limit() || table_.waiting() > 0);
}

permit_terms admission::start(permit_waiter& one, clock::time_point now) {
  keyed_turn_ = !one.keyed;
  if (one.keyed) {
    one.keyed->slot = table_.start(one, now).value();
  } else {
    plain_line_.erase(plain_line_.iterator_to(one));
    account(now);
    ++plain_in_use_;
    rate_.draw(1, now);
  }
  return {.granted = now, .keyed = one.keyed.release()};
}

void admission::finish(permit_terms terms, permit_report report, clock::time_point now) {
  const bool weighed = report.weight && std::isfinite(*report.weight) && *report.weight >= 0;
  const bool holds = report.retry_after > seconds(0);
  const seconds hold = std::min<seconds>(report.retry_after, std::chrono::hours(1));
  if (const std::unique_ptr<keyed_start> keyed{terms.keyed}) {
    if (weighed) table_.reweigh(keyed->slot, *report.weight, now);
    if (holds) table_.hold(keyed->slot, hold, now);
    table_.finish(keyed->slot, report.result, now);
    return;
  }
  account(now);
  --plain_in_use_;
  seen_.record(report.result, now - terms.granted,
               weighed ? std::min(*report.weight, as_work(*report.weight)) : 1);
  if (report.result == outcome::success) ramp_.note_success(now - terms.granted);
  if (weighed) rate_.draw(*report.weight - 1, now);
  if (holds) seen_ += {.retry_after = hold};
  if (report.result == outcome::overloaded || seen_.failed >= control_.failure_alarm())
    next_look_ = now;
}

// A permit that waits for the rate is not in use. So the controller sees that its limit is not
// filled, as when input runs out, and draws no conclusion from the flat throughput.
void admission::account(clock::time_point now) {
  const seconds passed = now - std::exchange(counted_until_, now);
  seen_.elapsed += passed;
  seen_.busy += static_cast<double>(plain_in_use_) * passed;
}

void admission::look_if_due(clock::time_point now) {
  if (now < next_look_) return;
  account(now);
  control_.observe(now.time_since_epoch() + wall_offset_, std::exchange(seen_, {}));
  ramp_.aim_at(control_.limit(), now);
  next_look_ = later_by(now, control_.interval());
  held_until_ = later_by(now, control_.hold());
}

}  // namespace flyball::detail
