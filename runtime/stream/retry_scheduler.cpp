#include "stream/retry_scheduler.hpp"

#include <algorithm>
#include <chrono>
#include <utility>

#include "support/require.hpp"

namespace flyball::detail {
namespace {

using verdict_on_failure = outage_watch::verdict;

// Time for the tuner to look at a failure.
constexpr std::chrono::milliseconds appeal_time{50};
// So many victims that fail again show that it was they and not the service. If half of them are
// hopeless and the rest is sound, chance gives this once in 65,000.
constexpr std::size_t telling_relapses = 16;

std::size_t attempts_used(const event& job) { return job.attempts - job.retry->pardons; }

}  // namespace

retry_scheduler::retry_scheduler(const retry_options& rules, retry_budget& budget,
                                 blame_finder blame, std::uint64_t& refused, std::uint32_t seed,
                                 sponsor pays)
    : rules_(&rules),
      backoff_{.first = rules.backoff, .longest = rules.max_backoff},
      budget_(&budget),
      blame_(std::move(blame)),
      pays_(std::move(pays)),
      refused_(&refused),
      jitter_(seed) {
  require(rules.max_attempts >= 1, "max_attempts must be at least 1");
  backoff_.check();
}

void retry_scheduler::enrol(event& job) const {
  if (rules_->max_attempts == 1) {
    job.retry.reset();
  } else if (job.retry) {
    *job.retry = {};
  } else {
    job.retry = std::make_unique<retry_record>();
  }
}

void retry_scheduler::note_success(const retry_record& record) {
  last_attempt_ = record.latest.ended;
  fruitless_standstills_ = 0;
  if (record.was_victim) {
    any_recovered_ = true;
    relapses_.clear();
    // The service is back, so the backlog need not go at the pace of new events. A budget that the
    // user has set is a promise to the service, and holds.
    if (!rules_->budget) free_retries_ += 2;
  }
  if (!watch_.succeeded(record.latest)) return;
  sort_undecided();
  judge_relapses();
}

void retry_scheduler::sort_undecided() {
  for (; !undecided_.empty(); undecided_.pop_front()) {
    const waiter first = undecided_.front();
    const verdict_on_failure found = watch_.judge(first.job->retry->latest);
    if (found == verdict_on_failure::open) return;
    if (found == verdict_on_failure::outage && victims_.empty()) any_recovered_ = false;
    // The victims are taking all of the budget, which must not cost the others their retries.
    const bool recovering = !victims_.empty() && relapses_.size() < telling_relapses / 4;
    if (found == verdict_on_failure::outage || recovering) {
      victims_.push_back(first);
    } else {
      refuse(*first.job);
    }
  }
}

// No success is to come that could judge them, as at the end of the input.
void retry_scheduler::close_undecided() {
  std::erase_if(undecided_, [this](const waiter& one) {
    const bool ends = watch_.judge(one.job->retry->first) != verdict_on_failure::outage;
    if (ends) refuse(*one.job);
    return ends;
  });
}

// If some victims have recovered, a relapse may be the start of another outage.
void retry_scheduler::judge_relapses() {
  if (any_recovered_) {
    std::erase_if(relapses_, [this](attempt_span one) {
      return watch_.judge(one) == verdict_on_failure::outage;
    });
  }
  if (relapses_.size() < telling_relapses) return;
  if (!any_recovered_ ||
      watch_.judge(relapses_[telling_relapses - 1]) == verdict_on_failure::own_fault) {
    give_up_on_victims();
  }
}

void retry_scheduler::give_up_on_victims() {
  watch_.was_mistaken();
  for (; !victims_.empty(); victims_.pop_front()) refuse(*victims_.front().job);
  relapses_.clear();
}

// Without the hint, a hopeless event's failure may only have met an overshoot by chance.
bool retry_scheduler::pardon(event& job) {
  const bool hinted = job.ended == attempt_end::overloaded;
  const int most_pardons = hinted ? 3 : 1;
  retry_record& record = *job.retry;
  if (record.pardons >= most_pardons || record.pardoned_attempt == job.attempts ||
      job.ended == attempt_end::bad_item || (hears_of_overload_ && !hinted) ||
      blame_(job) != overshoot_log::blame::yes) {
    return false;
  }
  ++record.pardons;
  record.pardoned_attempt = job.attempts;
  return true;
}

void retry_scheduler::failed(event& job, clock::time_point now) {
  const bool has_attempts = job.retry && attempts_used(job) < rules_->max_attempts;
  if (!job.retry || (has_attempts && rules_->only_if && !rules_->only_if(job.error))) {
    lost_.push(job);
    return;
  }
  retry_record& record = *job.retry;
  last_attempt_ = now;
  hears_of_overload_ = hears_of_overload_ || job.ended == attempt_end::overloaded;
  if (job.attempts == 1) record.first = record.latest;
  if (job.ended != attempt_end::bad_item) watch_.failed(record.latest, job.attempts == 1);
  if (record.was_victim && !watch_.certain()) {
    relapses_.push_back(record.latest);
    judge_relapses();
  }
  if (has_attempts) {
    seek_retry(job, now);
  } else if (blame_(job) == overshoot_log::blame::no) {
    lost_.push(job);
  } else {
    appeals_.push_back(&job);
  }
}

void retry_scheduler::seek_retry(event& job, clock::time_point now) {
  const waiter mine{.job = &job, .due = later_by(now, backoff_.draw(attempts_used(job), jitter_))};
  const bool was_victim = std::exchange(job.retry->was_victim, false);
  // At the end of the input, no success may come to judge it again.
  const bool is_suspect = job.attempts > 1 && !was_victim && !watch_.certain() &&
                          watch_.judge(job.retry->first) == verdict_on_failure::own_fault;
  pay_for_waiters(now);
  if (budget_->try_spend(now.time_since_epoch()) || (!rules_->budget && pays_ && pays_(job))) {
    paid_.emplace(mine.due, &job);
  } else if (job.ended == attempt_end::bad_item || is_suspect) {
    refuse(job);
  } else {
    (was_victim && !victims_.empty() ? victims_ : undecided_).push_back(mine);
  }
}

void retry_scheduler::pay_for_waiters(clock::time_point now) {
  for (std::deque<waiter>* line : {&victims_, &undecided_}) {
    while (!line->empty()) {
      const bool is_free = line == &victims_ && free_retries_ > 0;
      if (is_free || budget_->try_spend(now.time_since_epoch())) {
        free_retries_ -= is_free ? 1 : 0;
        release(*line);
      } else if (has_waited_enough(*line->front().job, now)) {
        refuse(*line->front().job);
        line->pop_front();
      } else {
        return;
      }
    }
    free_retries_ = 0;
  }
}

void retry_scheduler::release(std::deque<waiter>& line) {
  const waiter first = line.front();
  line.pop_front();
  first.job->retry->was_victim = &line == &victims_;
  paid_.emplace(first.due, first.job);
}

// Only new events can fill a budget that earns nothing by time, and the waiting ones may be keeping
// those out, by their keys or the window. Then one at a time goes without, with a growing pause.
void retry_scheduler::break_standstill(clock::time_point now) {
  const seconds pause = fruitless_standstills_ == 0 && any_recovered_
                            ? seconds(0)
                            : std::max<seconds>(backoff_.at_most(fruitless_standstills_ + 1),
                                                std::chrono::milliseconds(200));
  std::deque<waiter>& line = victims_.empty() ? undecided_ : victims_;
  if (budget_->refills() || line.empty() || !paid_.empty() || now - last_attempt_ < pause) return;
  ++fruitless_standstills_;
  release(line);
}

// Such a budget may stay empty, so a job waits only as long as its remaining attempts would take.
bool retry_scheduler::has_waited_enough(const event& job, clock::time_point now) const {
  constexpr std::size_t doubling_steps = 64;
  if (budget_->refills()) return false;
  const std::size_t used = attempts_used(job);
  const std::size_t steps = std::min(rules_->max_attempts - used, doubling_steps);
  seconds total =
      static_cast<double>(rules_->max_attempts - used - steps) * backoff_.at_most(doubling_steps);
  for (std::size_t step = 0; step < steps; ++step) total += backoff_.at_most(used + step);
  return now - job.retry->latest.ended >= total;
}

void retry_scheduler::refuse(event& job) {
  ++*refused_;
  lost_.push(job);
}

event_queue retry_scheduler::recall(bool (*unwanted)(const event&)) {
  event_queue found;
  const auto take = [&](event* job) {
    const bool goes = unwanted(*job);
    if (goes) found.push(*job);
    return goes;
  };
  std::erase_if(paid_, [&](const auto& one) { return take(one.second); });
  std::erase_if(appeals_, take);
  for (std::deque<waiter>* line : {&victims_, &undecided_})
    std::erase_if(*line, [&](const waiter& one) { return take(one.job); });
  return found;
}

void retry_scheduler::advance(clock::time_point now, bool idle) {
  while (!appeals_.empty() && appeals_.front()->retry->latest.ended + appeal_time <= now) {
    event& job = *appeals_.front();
    appeals_.pop_front();
    if (pardon(job) && (!rules_->only_if || rules_->only_if(job.error))) {
      seek_retry(job, now);
    } else {
      lost_.push(job);
    }
  }
  pay_for_waiters(now);
  if (idle && !undecided_.empty() && watch_.as_usual()) close_undecided();
  if (idle) break_standstill(now);
  while (!paid_.empty() && paid_.begin()->first <= now) {
    event& job = *paid_.extract(paid_.begin()).mapped();
    static_cast<void>(pardon(job));
    ready_.push(job);
  }
}

clock::time_point retry_scheduler::next_due(clock::time_point now) const {
  // The budget may be shared, and does not say when it has something.
  constexpr std::chrono::milliseconds between_requests{20};
  clock::time_point next = paid_.empty() ? clock::time_point::max() : paid_.begin()->first;
  if (!appeals_.empty()) next = std::min(next, appeals_.front()->retry->latest.ended + appeal_time);
  if (!victims_.empty() || !undecided_.empty()) next = std::min(next, now + between_requests);
  return next;
}

// A long run of hopeless events looks just the same, and only new events can show that it is over.
// So the trickle grows with the number that wait, by about a third each second.
std::size_t retry_scheduler::allow_fetch(std::size_t wanted, clock::time_point now) {
  constexpr std::chrono::milliseconds between_trickles{100};
  if (wanted == 0 || undecided_.empty() || !watch_.certain()) return wanted;
  if (now < next_trickle_) return 0;
  next_trickle_ = now + between_trickles;
  return std::min(wanted, 1 + undecided_.size() / 32);
}

}  // namespace flyball::detail
