// Which of a limiter's waiters may have a permit, and when. Those with a destination are left to
// the table, and the rest to the limiter's own controller. It reads no clock, calls no users' code
// and is not thread-safe.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <vector>

#include <boost/intrusive/list.hpp>

#include <flyball/detail/pinned.hpp>
#include <flyball/limiter.hpp>

#include "destinations/destination_table.hpp"
#include "destinations/token_bucket.hpp"
#include "limiter/ramp.hpp"
#include "scheduler/spin.hpp"

namespace flyball::detail {

struct keyed_start {
  destination_slot slot;
};

struct permit_waiter : destination_waiter {
  boost::intrusive::list_member_hook<> in_plain_line;
  std::unique_ptr<keyed_start> keyed;  // if it has a destination
  bool blocks = false;                 // it is a thread, and not a callback
  // A thread that is in users' code, so that it can neither keep time nor use a permit.
  bool away = false;
};

struct permit_report {
  outcome result = outcome::success;
  std::optional<double> weight{};
  seconds retry_after{0};
};

// `now` must not run backwards from call to call.
class admission : pinned {
 public:
  // `options.on_decision` also gets the destinations' decisions.
  admission(controller_options options, const limiter_options& more, clock::time_point now,
            moment wall_offset);

  // `where` may be null. If this throws, nothing has been added.
  void add(permit_waiter& one, const destination* where, bool urgent, clock::time_point now);
  void remove(permit_waiter& one, clock::time_point now);

  // The waiter whose turn it is, if any may start now. It is away only if it has a destination.
  [[nodiscard]] permit_waiter* next(clock::time_point now);
  // For the waiter that next() has just returned.
  [[nodiscard]] permit_terms start(permit_waiter& one, clock::time_point now);
  void finish(permit_terms terms, permit_report report, clock::time_point now);

  // When to call next() again for those who waited at its last call, if nothing else happens.
  [[nodiscard]] clock::time_point due() const { return due_; }
  [[nodiscard]] clock::time_point next_look() const { return next_look_; }
  // False if next() would surely return null.
  [[nodiscard]] bool may_have_room() const;

  [[nodiscard]] const controller& control() const { return control_; }
  [[nodiscard]] std::size_t in_use() const { return plain_in_use_ + table_.running(); }
  [[nodiscard]] std::vector<destination_stats> busiest(std::size_t most,
                                                       clock::time_point now) const {
    return table_.busiest(most, now);
  }

 private:
  using line = boost::intrusive::list<
      permit_waiter,
      boost::intrusive::member_hook<permit_waiter, boost::intrusive::list_member_hook<>,
                                    &permit_waiter::in_plain_line>>;

  void account(clock::time_point now);
  void look_if_due(clock::time_point now);
  [[nodiscard]] permit_waiter* choose(clock::time_point now);
  [[nodiscard]] permit_waiter* first_plain(clock::time_point now);
  [[nodiscard]] bool rate_allows(double weight, clock::time_point now);

  std::size_t max_limit_;
  moment wall_offset_;
  token_bucket rate_;
  controller control_;
  ramp ramp_{control_.limit()};
  destination_table table_;
  clock::time_point due_ = clock::time_point::max();
  // The two kinds take turns at `max_limit_` and at the rate.
  bool keyed_turn_ = false;

  line plain_line_;
  std::size_t plain_in_use_ = 0;
  observation seen_;
  clock::time_point counted_until_;
  clock::time_point next_look_;
  clock::time_point held_until_;
};

}  // namespace flyball::detail
