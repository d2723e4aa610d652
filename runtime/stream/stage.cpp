#include "stream/stage.hpp"

#include <algorithm>
#include <random>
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

stage::stage(const stage_plan& plan, bool has_outlet, run_signals& signals, event_queue& leaving,
             run_summary& summary)
    : runner_(plan, signals),
      plan_(&plan),
      has_outlet_(has_outlet),
      signals_(&signals),
      leaving_(&leaving),
      summary_(&summary),
      retries_(
          plan.retry, runner_.budget(), [this](const event& job) { return blame(job); },
          summary.retries_refused, std::random_device()(),
          [this](const event& job) {
            return has_destinations() && owner().destinations().spend_retry(job.where->key);
          }) {
  constexpr std::size_t largest_batch = 1'000'000;
  require(batch_size() >= 1 && batch_size() <= largest_batch,
          "a batch's max_size must be from 1 to 1,000,000");
  require(!plan.batch || plan.batch->max_wait >= seconds(0), "max_wait must be 0 or more");
  require(!plan.asynchronous || !plan.restart, "an asynchronous stage cannot restart attempts");
  if (owner().own_worker() != nullptr && owner().workers().max_threads() == 1) {
    throw std::logic_error("flyball: a task cannot run a stream on a pool with no other thread");
  }
}

std::size_t stage::limit() const {
  if (runner_.is_destined()) return owner().destinations().running() + 1;
  return std::max<std::size_t>(owner().workers().count().slots(), 1);
}

overshoot_log::blame stage::blame(const event& job) const {
  const clock::time_point failed_at = job.retry->latest.ended;
  return runner_.is_destined() ? owner().destinations().blame(job.where->key, failed_at)
                               : owner().steering().overshoots().judge(failed_at);
}

void stage::find_destination(event& one) const {
  if (!one.where) one.where = std::make_unique<destination>();
  *one.where = has_destinations() ? plan_->destination_of(one.value()) : destination();
  check(*one.where);
}

void stage::enter(event& one) {
  one.next_in_job = nullptr;
  one.attempts = 0;
  retries_.enrol(one);
  try {
    if (plan_->key) one.key = plan_->key(one.value());
    if (runner_.is_destined()) find_destination(one);
  } catch (...) {
    one.error = std::current_exception();
    leaving_->push(one);
    return;
  }
  if (plan_->key) {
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
  if (const auto batch = add_to_batch(one); batch->count == plan_->batch->max_size)
    start_batch(batch);
}

stage::batch_place stage::add_to_batch(event& one) {
  auto batch = batches_.begin();
  if (has_destinations()) {
    const auto found = batch_for_.find(one.where->key);
    batch = found != batch_for_.end() ? found->second : batches_.end();
  }
  if (batch == batches_.end()) {
    batch = batches_.insert(
        batch,
        {.first = &one, .last = &one, .count = 1, .due = deadline_after(plan_->batch->max_wait)});
    if (has_destinations()) batch_for_.emplace(one.where->key, batch);
    return batch;
  }
  std::exchange(batch->last, &one)->next_in_job = &one;
  ++batch->count;
  if (has_destinations()) batch->first->where->weight += one.where->weight;
  return batch;
}

void stage::start_batch(batch_place full) {
  event& job = *full->first;
  if (has_destinations()) batch_for_.erase(job.where->key);
  batches_.erase(full);
  start(job, priority::normal);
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
  if (job.ended == attempt_end::succeeded) {
    retries_.succeeded(job);
    let_go(job);
  } else if (job.ended != attempt_end::abandoned) {
    retries_.failed(job, clock::now());
  } else if (!signals_->halted && !signals_->is_cancelled()) {
    throw pool_closed();  // its own, or one that the handler uses
  }
  let_lost_go();
}

void stage::let_go(event& job) {
  for (event* one = &job; one != nullptr; one = one->next_in_job) {
    --events_;
    if (one != &job) one->error = job.error;
    leaving_->push(*one);
  }
  if (!plan_->key || (job.error && !has_outlet_)) return;
  for (const event* one = &job; one != nullptr; one = one->next_in_job) release_key(*one);
}

void stage::let_lost_go() {
  while (event* const job = retries_.next_lost()) let_go(*job);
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
  if (unearned_ > 0) runner_.budget().earn(std::exchange(unearned_, 0));
  retries_.advance(now, posted_jobs_ == 0);
  let_lost_go();
  while (event* const job = retries_.next_retry()) {
    job->forget_attempt();
    runnable_ += events_in(*job);
    ++summary_->retries;
    start(*job, priority::high);  // others may be waiting for it, in its key's queue or at the sink
  }
  while (!batches_.empty() && (flush || batches_.front().due <= now)) start_batch(batches_.begin());
}

clock::time_point stage::next_due(clock::time_point now) const {
  return std::min(batches_.empty() ? clock::time_point::max() : batches_.front().due,
                  retries_.next_due(now));
}

}  // namespace flyball::detail
