#include "stream/stage.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <utility>

#include "support/require.hpp"

namespace flyball::detail {
namespace {

std::size_t events_in(const event& job) {
  std::size_t count = 0;
  for (const event* one = &job; one != nullptr; one = one->next_in_job) ++count;
  return count;
}

}  // namespace

stage::stage(const stage_plan& plan, run_signals& signals, event_queue& leaving,
             run_summary& summary)
    : runner_(plan, signals),
      plan_(&plan),
      signals_(&signals),
      leaving_(&leaving),
      summary_(&summary) {
  constexpr std::size_t largest_batch = 1'000'000;
  require(plan.retry.max_attempts >= 1, "max_attempts must be at least 1");
  require(plan.retry.backoff >= seconds(0) && plan.retry.max_backoff >= seconds(0),
          "backoff and max_backoff must be 0 or more");
  require(batch_size() >= 1 && batch_size() <= largest_batch,
          "a batch's max_size must be from 1 to 1,000,000");
  require(!plan.batch || plan.batch->max_wait >= seconds(0), "max_wait must be 0 or more");
  if (owner().own_worker() != nullptr && !owner().workers().has_others()) {
    throw std::logic_error("flyball: a task cannot run a stream on a pool with no other thread");
  }
}

std::size_t stage::limit() const {
  return std::max<std::size_t>(owner().workers().count().slots(), 1);
}

void stage::enter(event& one) {
  one.next_in_job = nullptr;
  one.attempts = 0;
  if (plan_->key) {
    try {
      one.key = plan_->key(one.value());
    } catch (...) {
      one.error = std::current_exception();
      leaving_->push(one);
      return;
    }
    if (const auto [place, is_free] = keys_.try_emplace(one.key); !is_free) {
      ++events_;
      place->second.push(one);
      return;
    }
  }
  ++events_;
  make_runnable(one);
}

void stage::make_runnable(event& one) {
  ++runnable_;
  if (!plan_->batch) {
    start(one, priority::normal);
    return;
  }
  if (batch_count_ == 0) batch_due_ = deadline_after(plan_->batch->max_wait);
  (batch_count_ == 0 ? batch_first_ : batch_last_->next_in_job) = &one;
  batch_last_ = &one;
  if (++batch_count_ == plan_->batch->max_size) start_batch();
}

void stage::start_batch() {
  batch_count_ = 0;
  batch_due_ = clock::time_point::max();
  start(*batch_first_, priority::normal);
}

void stage::start(event& job, priority level) {
  if (signals_->halted.load(std::memory_order_relaxed)) return;
  if (job.attempts++ == 0) ++unearned_;
  runner_.post(job, level);
  ++posted_jobs_;
}

void stage::settle(event& job) {
  --posted_jobs_;
  runnable_ -= events_in(job);
  summary_->restarts += std::exchange(job.restarts, 0);
  if (job.ended == attempt_end::abandoned) {
    // The run is halted, or else the pool was cancelled under it.
    if (signals_->halted) return;
    throw pool_closed();
  }
  if (job.ended == attempt_end::failed && schedule_retry(job)) return;
  for (event* one = &job; one != nullptr; one = one->next_in_job) {
    --events_;
    if (one != &job) one->error = job.error;
    leaving_->push(*one);
    if (plan_->key) release_key(*one);
  }
}

bool stage::schedule_retry(event& job) {
  const retry_options& rules = plan_->retry;
  if (job.attempts >= rules.max_attempts || (rules.only_if && !rules.only_if(job.error))) {
    return false;
  }
  if (!runner_.budget().try_spend(clock::now().time_since_epoch())) {
    ++summary_->retries_refused;
    return false;
  }
  job.error = nullptr;
  for (event* one = &job; one != nullptr; one = one->next_in_job) one->result().reset();
  constexpr std::uint32_t most_doublings = 60;
  const seconds full = std::min(
      rules.backoff * std::exp2(std::min(job.attempts - 1, most_doublings)), rules.max_backoff);
  retries_.emplace(deadline_after(full * std::uniform_real_distribution(0.5, 1.0)(jitter_)), &job);
  return true;
}

void stage::release_key(const event& one) {
  const auto place = keys_.find(one.key);
  if (event* successor = place->second.pop()) {
    make_runnable(*successor);
  } else {
    keys_.erase(place);
  }
}

void stage::start_due(clock::time_point now, bool flush) {
  while (!retries_.empty() && retries_.begin()->first <= now) {
    event& job = *retries_.extract(retries_.begin()).mapped();
    runnable_ += events_in(job);
    ++summary_->retries;
    start(job, priority::high);  // others may be waiting for it, in its key's queue or at the sink
  }
  if (batch_count_ > 0 && (flush || batch_due_ <= now)) start_batch();
  if (unearned_ > 0) runner_.budget().earn(std::exchange(unearned_, 0));
}

clock::time_point stage::next_due() const {
  return retries_.empty() ? batch_due_ : std::min(batch_due_, retries_.begin()->first);
}

}  // namespace flyball::detail
