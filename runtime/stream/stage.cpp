#include "stream/stage.hpp"

#include <algorithm>
#include <optional>
#include <random>
#include <stdexcept>
#include <tuple>
#include <utility>

#include "support/require.hpp"

namespace flyball::detail {
namespace {

std::size_t events_in(const event& job) {
  std::size_t count = 0;
  for (const event* one = &job; one != nullptr; one = one->next_in_job) ++count;
  return count;
}

bool is_all_withdrawn(const event& job) {
  for (const event* one = &job; one != nullptr; one = one->next_in_job) {
    if (!one->is_withdrawn()) return false;
  }
  return true;
}

// Makes two jobs of one: the events of which `chosen` holds, and the others. Either may be null.
template <class F>
std::pair<event*, event*> divide(event& job, const F& chosen) {
  std::pair<event*, event*> heads{};
  event** chosen_end = &heads.first;
  event** others_end = &heads.second;
  for (event* one = &job; one != nullptr;) {
    event**& end = chosen(*one) ? chosen_end : others_end;
    *end = one;
    end = &one->next_in_job;
    one = std::exchange(one->next_in_job, nullptr);
  }
  return heads;
}

// What the first event of a job knows for all of it.
class job_history {
 public:
  explicit job_history(const event& job) : attempts_(job.attempts) {
    if (job.retry) record_ = *job.retry;
  }
  void give_to(event& part) const {
    part.attempts = attempts_;
    part.retry = record_ ? std::make_unique<retry_record>(*record_) : nullptr;
  }

 private:
  std::uint32_t attempts_;
  std::optional<retry_record> record_;
};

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
  constexpr std::size_t most_in_a_batch = 1'000'000;
  require(batch_size() >= 1 && batch_size() <= most_in_a_batch,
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
  one.own_weight = one.where->weight;
}

void stage::enter(event& one) {
  one.next_in_job = nullptr;
  one.attempts = 0;
  one.errors_are_own = false;
  one.is_half = false;
  one.has_key = plan_->key || one.source_key;
  retries_.enrol(one);
  try {
    if (one.has_key) one.key = plan_->key ? plan_->key(one.value()) : one.source_key.value_or(0);
    if (runner_.is_destined()) find_destination(one);
  } catch (...) {
    one.error = std::current_exception();
  }
  if (one.is_withdrawn()) one.ends_early = event_end::withdrawn;
  if (one.error || one.ends_early) {
    leaving_->push(one);
    return;
  }
  ++events_;
  if (!one.has_key || keys_.claim(one)) make_runnable(one);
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
  event* wanted = &job;
  event* withdrawn = nullptr;
  if (job.lease != nullptr && job.next_in_job != nullptr) {
    const job_history history(job);
    std::tie(withdrawn, wanted) = divide(job, [](const event& one) { return one.is_withdrawn(); });
    if (wanted != nullptr && wanted != &job) history.give_to(*wanted);
  }
  if (wanted != nullptr) {
    if (has_destinations()) {
      wanted->where->weight = 0;
      for (const event* one = wanted; one != nullptr; one = one->next_in_job)
        wanted->where->weight += one->own_weight;
    }
    if (wanted->attempts++ == 0 && level == priority::normal) ++unearned_;
    runner_.post(*wanted, level);
    ++posted_jobs_;
  }
  if (withdrawn != nullptr) {
    runnable_ -= events_in(*withdrawn);
    withdraw(*withdrawn);
  }
}

void stage::settle(event& job) {
  // Enough for keys that fail in eight of nine events.
  constexpr std::size_t refusals_for_a_success = 8;
  constexpr std::size_t most_refusals_saved = 64;
  --posted_jobs_;
  runnable_ -= events_in(job);
  summary_->restarts += std::exchange(job.restarts, 0);
  if (job.ended == attempt_end::succeeded) {
    retries_.succeeded(job);
    refusals_earned_ = std::min(refusals_earned_ + refusals_for_a_success, most_refusals_saved);
  }
  if (job.ended == attempt_end::abandoned) {
    if (signals_->halted || signals_->is_cancelled()) return;
    if (!job.has_any_withdrawn()) throw pool_closed();  // its own, or one that the handler uses
    settle_withdrawn(job);
  } else if (job.errors_are_own) {
    settle_each(job);
  } else if (job.ended == attempt_end::succeeded) {
    let_go(job);
  } else {
    fail(job);
  }
  let_lost_go();
}

// The rest of a batch begins again, and that attempt does not count.
void stage::settle_withdrawn(event& job) {
  if (is_all_withdrawn(job)) {
    withdraw(job);
    return;
  }
  job.forget_attempt();
  --job.attempts;
  runnable_ += events_in(job);
  start(job, priority::high);
}

// The events that are worth another attempt stay together.
void stage::settle_each(event& job) {
  const job_history history(job);
  const bool may_retry = job.retry != nullptr;
  const attempt_end how = job.ended == attempt_end::succeeded ? attempt_end::bad_item : job.ended;
  const auto& worth_it = plan_->retry.only_if;
  const auto [failed, settled] = divide(job, [&](const event& one) {
    return one.error && may_retry && (!worth_it || worth_it(one.error));
  });
  if (settled != nullptr) {
    settled->errors_are_own = true;
    let_go(*settled);
  }
  if (failed != nullptr) {
    history.give_to(*failed);
    failed->ended = how;
    failed->errors_are_own = true;
    fail(*failed);
  }
}

void stage::fail(event& job) {
  for (const event* one = &job; one != nullptr; one = one->next_in_job) {
    if (one->has_key) keys_.note_failure(*one);
  }
  if (is_all_withdrawn(job)) {
    withdraw(job);
  } else if (job.is_half && can_split(job)) {
    lose(job);  // the whole has had the retries
  } else if (must_make_way(job)) {
    --refusals_earned_;
    ++summary_->retries_refused;
    lose(job);
  } else {
    retries_.failed(job, clock::now());
  }
}

// A key that keeps failing gets no retries while its backlog crowds out keys that succeed.
bool stage::must_make_way(const event& job) const {
  if (!crowded_ || !job.retry || refusals_earned_ == 0) return false;
  for (const event* one = &job; one != nullptr; one = one->next_in_job) {
    if (!one->has_key || !keys_.keeps_failing(*one)) return false;
  }
  return true;
}

bool stage::can_split(const event& job) const {
  return job.next_in_job != nullptr && plan_->batch->split_on_failure && !job.errors_are_own &&
         job.ended != attempt_end::overloaded;
}

// The job's last attempt has failed.
void stage::lose(event& job) {
  if (!can_split(job)) {
    let_go(job);
    return;
  }
  const std::size_t count = events_in(job);
  runnable_ += count;
  job.forget_attempt();
  std::size_t seen = 0;
  const auto [front, back] = divide(job, [&](const event&) { return seen++ < count / 2; });
  for (event* half : {front, back}) {
    if (half == nullptr) continue;
    half->attempts = 0;
    half->is_half = true;
    retries_.enrol(*half);
    start(*half, priority::high);
  }
}

void stage::let_lost_go() {
  while (event* const job = retries_.next_lost()) lose(*job);
}

void stage::drop_withdrawn() {
  event_queue recalled = retries_.recall(is_all_withdrawn);
  while (event* const job = recalled.pop()) withdraw(*job);
  while (!batches_.empty()) start_batch(batches_.begin());
}

void stage::withdraw(event& job) {
  job.forget_attempt();
  for (event* one = &job; one != nullptr; one = one->next_in_job)
    one->ends_early = event_end::withdrawn;
  let_go(job);
}

void stage::let_go(event& job) {
  for (event* one = &job; one != nullptr; one = one->next_in_job) {
    --events_;
    if (one != &job && !job.errors_are_own) one->error = job.error;
    leaving_->push(*one);
  }
  for (event* one = &job; one != nullptr; one = one->next_in_job) {
    if (one->has_key && (!one->error || has_outlet_)) pass_key_on(*one);
  }
}

void stage::pass_key_on(event& one) {
  event* next = keys_.release(one);
  for (; next != nullptr && next->is_withdrawn(); next = keys_.release(*next)) {
    next->ends_early = event_end::withdrawn;
    --events_;
    leaving_->push(*next);
  }
  if (next != nullptr) make_runnable(*next);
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
