#include "stream/retry_desk.hpp"

#include <algorithm>
#include <chrono>
#include <utility>

#include "support/require.hpp"

namespace flyball::detail {
namespace {

// Time for the tuner to look at a failure.
constexpr std::chrono::milliseconds appeal_time{50};
// So many victims that fail again show that it was they and not the service. If half of them are
// hopeless and the rest is sound, chance gives this once in 65,000.
constexpr std::size_t telling_relapses = 16;

clock::time_point later_by(clock::time_point time, seconds span) {
  return span < std::chrono::years(100) ? time + std::chrono::ceil<clock::duration>(span)
                                        : clock::time_point::max();
}

}  // namespace

retry_desk::retry_desk(const retry_options& rules, retry_budget& budget, blame_finder blame,
                       std::uint64_t& refused, std::uint32_t seed)
    : rules_(&rules),
      backoff_{.first = rules.backoff, .longest = rules.max_backoff},
      budget_(&budget),
      blame_(std::move(blame)),
      refused_(&refused),
      jitter_(seed) {
  require(rules.max_attempts >= 1, "max_attempts must be at least 1");
  backoff_.check();
}

void retry_desk::note_success(const event& job, bool ends_outage) {
  if (job.retry && job.retry->was_victim) {
    any_recovered_ = true;
    relapses_in_a_row_ = 0;
    // The service is back, so the backlog need not go at the pace of new events. A budget that the
    // user has set is a promise to the service, and holds.
    if (!rules_->budget) free_retries_ += 2;
  }
  if (ends_outage) {
    if (victims_.empty()) any_recovered_ = false;
    victims_.insert(victims_.end(), undecided_.begin(), undecided_.end());
    undecided_.clear();
    return;
  }
  refuse_all(undecided_);
  if (relapses_in_a_row_ >= telling_relapses) give_up_on_victims();
}

// If some have recovered this may be a second outage, so the verdict waits for a success.
void retry_desk::note_relapse() {
  if (++relapses_in_a_row_ >= telling_relapses && !any_recovered_) give_up_on_victims();
}

void retry_desk::give_up_on_victims() {
  watch_.was_mistaken();
  refuse_all(victims_);
  relapses_in_a_row_ = 0;
}

std::size_t retry_desk::attempts_used(const event& job) const {
  return job.attempts - job.retry->pardons;
}

bool retry_desk::pardon(event& job) {
  // In case the event is hopeless, and its failures keep meeting an overshoot.
  constexpr std::uint8_t most_pardons = 3;
  if (job.retry->pardons == most_pardons || job.ended == attempt_end::bad_item ||
      blame_(job.retry->failed_at) != overshoot_log::blame::yes) {
    return false;
  }
  ++job.retry->pardons;
  return true;
}

void retry_desk::failed(event& job, clock::time_point now) {
  if (rules_->max_attempts == 1) {
    lost_.push(job);
    return;
  }
  if (!job.retry) job.retry = std::make_unique<retry_record>();
  retry_record& record = *job.retry;
  const bool has_attempts = attempts_used(job) < rules_->max_attempts;
  if (has_attempts && rules_->only_if && !rules_->only_if(job.error)) {
    lost_.push(job);
    return;
  }
  record.failed_at = now;
  record.suspect = !record.was_victim && watch_.was_amid_successes(record.streak);
  if (job.ended != attempt_end::bad_item) {
    const std::uint64_t streak = watch_.failed(job.attempts == 1, now);
    if (!record.suspect) record.streak = streak;
  }
  if (std::exchange(record.was_victim, false) && !watch_.certain()) note_relapse();
  if (has_attempts) {
    seek_retry(job, now);
  } else if (blame_(now) == overshoot_log::blame::no) {
    lost_.push(job);
  } else {
    appeals_.push_back(&job);
  }
}

void retry_desk::seek_retry(event& job, clock::time_point now) {
  const waiter mine{.job = &job, .due = later_by(now, backoff_.draw(attempts_used(job), jitter_))};
  pay_for_waiters(now);
  if (budget_->try_spend(now.time_since_epoch())) {
    paid_.emplace(mine.due, &job);
  } else if (job.ended == attempt_end::bad_item || (job.retry->suspect && !watch_.certain())) {
    refuse(job);
  } else {
    // The victims are taking all of the budget, which must not cost the others their retries.
    const bool recovering = !victims_.empty() && relapses_in_a_row_ < telling_relapses / 4;
    (recovering && !watch_.certain() ? victims_ : undecided_).push_back(mine);
  }
}

void retry_desk::pay_for_waiters(clock::time_point now) {
  for (std::deque<waiter>* line : {&victims_, &undecided_}) {
    while (!line->empty()) {
      const waiter first = line->front();
      const bool is_free = line == &victims_ && free_retries_ > 0;
      if (is_free || budget_->try_spend(now.time_since_epoch())) {
        free_retries_ -= is_free ? 1 : 0;
        first.job->retry->was_victim = line == &victims_;
        paid_.emplace(first.due, first.job);
      } else if (has_waited_enough(first, now)) {
        refuse(*first.job);
      } else {
        return;
      }
      line->pop_front();
    }
    free_retries_ = 0;
  }
}

// A budget that earns nothing by time may stay empty. Then a job waits for as long as its remaining
// attempts would have taken.
bool retry_desk::has_waited_enough(const waiter& one, clock::time_point now) const {
  constexpr std::size_t doubling_steps = 64;
  if (budget_->refills()) return false;
  const std::size_t used = attempts_used(*one.job);
  const std::size_t steps = std::min(rules_->max_attempts - used, doubling_steps);
  seconds total =
      static_cast<double>(rules_->max_attempts - used - steps) * backoff_.at_most(doubling_steps);
  for (std::size_t step = 0; step < steps; ++step) total += backoff_.at_most(used + step);
  return now - one.job->retry->failed_at >= total;
}

void retry_desk::refuse(event& job) {
  ++*refused_;
  lost_.push(job);
}

void retry_desk::refuse_all(std::deque<waiter>& line) {
  for (; !line.empty(); line.pop_front()) refuse(*line.front().job);
}

void retry_desk::advance(clock::time_point now) {
  while (!appeals_.empty() && appeals_.front()->retry->failed_at + appeal_time <= now) {
    event& job = *appeals_.front();
    appeals_.pop_front();
    if (pardon(job) && (!rules_->only_if || rules_->only_if(job.error))) {
      job.retry->failed_at = now;
      seek_retry(job, now);
      job.retry->pardoned_attempt = job.attempts;
    } else {
      lost_.push(job);
    }
  }
  pay_for_waiters(now);
  while (!paid_.empty() && paid_.begin()->first <= now) {
    event& job = *paid_.extract(paid_.begin()).mapped();
    if (job.retry->pardoned_attempt != job.attempts) static_cast<void>(pardon(job));
    ready_.push(job);
  }
}

clock::time_point retry_desk::next_due(clock::time_point now) const {
  // The budget may be shared, and does not say when it has something.
  constexpr std::chrono::milliseconds between_requests{20};
  clock::time_point next = paid_.empty() ? clock::time_point::max() : paid_.begin()->first;
  if (!appeals_.empty()) next = std::min(next, appeals_.front()->retry->failed_at + appeal_time);
  if (!victims_.empty() || !undecided_.empty()) next = std::min(next, now + between_requests);
  return next;
}

// A long run of hopeless events looks just the same, and only new events can show that it is over.
// So the trickle grows by about a third each second, until a thousand wait.
std::size_t retry_desk::allow_fetch(std::size_t wanted, clock::time_point now) {
  constexpr std::chrono::milliseconds between_trickles{100};
  constexpr std::size_t many = 1000;
  if (wanted == 0 || undecided_.empty() || !watch_.certain()) return wanted;
  if (now < next_trickle_) return 0;
  next_trickle_ = now + between_trickles;
  return std::min(wanted, 1 + (undecided_.size() < many ? undecided_.size() / 32 : 0));
}

}  // namespace flyball::detail
