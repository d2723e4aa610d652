// Every number that the controller uses and `tuning` does not set. A round is the time in which
// each running task ends once. docs/controller.md says what each rule buys.
#pragma once

#include <flyball/time.hpp>

namespace flyball::detail::constants {

// Measuring

// A batch spans a few time slices of the operating system, whose noise it must average.
inline constexpr seconds shortest_batch{0.008};
// A stall this short says more about the machine than about the load: a disk flushes its journal, a
// collector runs, a virtual processor waits for a real one.
inline constexpr seconds hiccup{0.05};
// The limit is full at this occupancy. The rest is freed slots being handed over.
inline constexpr double full = 0.9;
// Durations are remembered over two rounds, and over at least this many tasks.
inline constexpr double duration_memory = 16;
// What is rare among them is remembered over this many.
inline constexpr double long_memory = 400;
// The machine's own jitter gives durations at least this spread.
inline constexpr double jitter = 0.05;
// Noise changes slowly, and a good estimate of it takes this many batches.
inline constexpr double noise_memory = 40;
// That estimate counts as this many of a measurement's own: two or three often look falsely calm.
inline constexpr double noise_prior = 6;
// Tasks that take under this share of the usual time, or that account for so little of the busy
// time, did not go through the bottleneck.
inline constexpr double negligible_time = 0.02;
// Instant successes are left out once the other tasks take this many times as long.
inline constexpr double instant_factor = 40;
// They then stay out until those are this many times as quick, as durations move with the load and
// the loads in a probe must be measured alike.
inline constexpr double instant_hysteresis = 4;
// One jump this many times the usual variance is a change, and only a second makes it noise.
inline constexpr double outlier = 10;
// A handful of samples may have missed the slow tasks altogether; this many make up for it.
inline constexpr double unseen_tail = 4;
// A pause is a silence beyond both this many rounds (threads may finish in step) and this many of
// the usual gaps between completions (exponential gaps reach that once in 70 billion).
inline constexpr double pause_rounds = 1.5;
inline constexpr double pause_gaps = 25;
// Silences that come closer together than this many batches are how the workload is.
inline constexpr double batches_between_pauses = 3;
// Standard errors for a finding that is acted on alone, and for one that is looked for all day.
inline constexpr double clearly = 2.5;
inline constexpr double beyond_doubt = 4.5;

// The processor

// Tasks compute if they use this share of the processor time open to them, and wait below the next.
inline constexpr double computing = 0.8;
inline constexpr double waiting = 0.4;
// Quick tasks that used more than that, and now use under this share, have made way for other work.
inline constexpr double idling = 0.1;
// No task shorter than a context switch has waited for anything.
inline constexpr seconds tiny_task{2e-6};
// Until a task has waited for something, one that fails this soon has asked no service.
inline constexpr seconds local_failure{25e-6};

// The climb

// The load is this many times the knee seen so far, which doubles it each round, plus a few tasks,
// because the first rounds have too few samples to stop on anyway.
inline constexpr double climb_gain = 2;
inline constexpr double climb_extra = 3;
// Smaller rises are not worth a decision.
inline constexpr double climb_step = 1.2;
// It ends once the log of the duration has risen by this much, and by the next for each unit of the
// durations' relative deviation. A newcomer to a long queue sees alike durations, and so stops
// early.
inline constexpr double climb_inflation = 0.02;
inline constexpr double climb_inflation_per_deviation = 0.2;
// This over the number of samples is added, as a few tasks may have been quick by chance; and less
// in proportion where the deviation is under the next.
inline constexpr double few_samples = 1.5;
inline constexpr double varied = 0.4;
// Failures are timed only in sums, so this spread is assumed for them.
inline constexpr double failure_spread = 0.1;
// While the load grows, quick tasks end first. For each unit of their deviation, that hides this
// much of the log of the mean duration, and the next share of the knee.
inline constexpr double climb_bias = 0.1;
inline constexpr double climb_lag = 0.4;
// Tasks that take this many times as long as at the foot of the climb are in a long queue.
inline constexpr double long_queue = 1.3;
// Beyond that, the queue grew faster than durations show: by this much for each unit of their log.
inline constexpr double sudden_lag = 1.5;
// The first tasks to end may be cache hits if they took under this time.
inline constexpr seconds slowest_hit{0.005};
// The load rises at most this often in one timeout, so that their share is known in time.
inline constexpr double rises_per_timeout = 12;
// The unloaded duration is known well enough at this standard error, or from this many samples.
// Later ones may have queued.
inline constexpr double unloaded_error = 0.05;
inline constexpr double unloaded_samples = 80;
// Queues form before the knee, so the climb ends this many square roots above it (Halfin and
// Whitt).
inline constexpr double staffing = 0.4;

// The tuning cycle

// A visit to one load lasts this long at most, whatever sample size the noise asks for: the next
// cycle adds to the evidence. Quick tasks can afford the longer time.
inline constexpr double visit_rounds = 7;
inline constexpr seconds longest_visit{0.3};
// A survey of two probes takes about this many rounds.
inline constexpr double survey_rounds = 32;
// A step up is wider by this many square roots of the load, up to the next share. Few threads give
// few samples, and of several instances the smaller then gain more, which evens them out.
inline constexpr double step_widening = 0.5;
inline constexpr double widest_widening = 0.35;
// A step is called off only if this many tasks should have ended.
inline constexpr double fewest_expected = 6;
// A probe's slowdown as a share of its size. Above the first, some queue responds to the load. The
// second is where a step stops paying under the default p and q. Above the last two, a cut is kept
// at once; in step, some of the group may have missed it.
inline constexpr double responsive = 0.25;
inline constexpr double saturated = 0.44;
inline constexpr double flat_in_step = 0.65;
inline constexpr double flat_alone = 0.8;
// After a cut with a larger one, the queue may be a competitor's.
inline constexpr double shared_queue = 0.3;
// Durations with a smaller relative deviation may be mostly time in a queue, and with one under the
// next partly.
inline constexpr double alike = 0.18;
inline constexpr double fairly_alike = 0.25;
// A pool is crowded when work takes this many times as long as it used to. The next is enough if
// durations have also become alike, their deviation falling to the last share or less.
inline constexpr double crowded = 1.6;
inline constexpr double queued = 1.35;
inline constexpr double narrowed = 0.8;
// The share of the squared difference between the visits on both sides of a probe that is taken
// for error. A steady trend cancels, but a jump does not. In step, the next share of that counts,
// as most of it is the other instances' doing.
inline constexpr double drift_error = 0.4;
inline constexpr double drift_in_step = 0.3;
// The usual drift is the median over this many probes, and the next before the first.
inline constexpr double drift_memory = 5;
inline constexpr double first_drift = 0.1;
// A load that makes items fail pays this many times for each: once for the work, and some more for
// the item. That holds conflicts to between a third and a half of the attempts.
inline constexpr double failure_cost = 1.6;
// At a cap or a quota, a cut removes all but this share of the failures that it could.
inline constexpr double stray_failures = 0.25;
// A smaller share of the load or of a duration is ordinary scatter.
inline constexpr double large_move = 0.15;
// Nearer to a wall than this share, another step costs more than it can gain.
inline constexpr double wall_margin = 0.04;
// A cut needs this share of the tasks to have met a full limit, and a step up the next.
inline constexpr double demand_to_cut = 0.5;
inline constexpr double demand_to_step = 0.1;
// A change in throughput by this factor is other work.
inline constexpr double drastic_change = 2.6;
// A change must last this long, so that no hiccup is taken for one.
inline constexpr seconds shortest_change{0.15};
// For this many slots after tasks have become quicker, they may be going on so. That covers the
// wait for the next cut.
inline constexpr double trend_slots = 4;

// The estimate of the right load. Widths are standard deviations of its logarithm.

// After a climb or a warm start, and after a drastic change.
inline constexpr double first_doubt = 0.25;
inline constexpr double wide_doubt = 0.6;
// Each cycle blurs it this much, and allows for this chance that the system is another one now.
inline constexpr double ageing = 0.04;
inline constexpr double surprise = 0.02;
// The chance of that after a change in throughput, and the chance that a climb ended by accident.
inline constexpr double surprise_after_change = 0.2;
inline constexpr double stopped_too_soon = 0.2;
// After steps in a row that add up to this much, with a slowdown under the next share of that, it
// climbs if that is more likely right than wrong. Beside a competitor, shorter runs come by chance.
inline constexpr double telling_run = 1;
inline constexpr double nearly_in_full = 0.15;
inline constexpr double even_odds = 0.5;
// No real curve follows the model more closely.
inline constexpr double model_error = 0.015;
// Too few threads cost work and too many only latency, so doubt is resolved upward.
inline constexpr double lean = 0.65;
// Added before rounding: with few threads, one too few costs far more than one too many.
inline constexpr double round_up = 0.3;
// Doubt must not carry the load past the share that Theorem 1 allows, so it aims this far below.
inline constexpr double friendly_margin = 0.91;
// The peak is the throughput at this many times the load.
inline constexpr double peak_at = 1.5;

// The calendar

// The shortest slot covers clocks that are 200 ms apart. Slots are this times a power of two.
inline constexpr seconds shortest_slot{0.512};
// A slot holds at least this many rounds, of which the first is dropped.
inline constexpr double slot_rounds = 4;
// After a change, a pool takes part in this many cuts, which gives the others time to join in.
inline constexpr double cuts_after_change = 2;
// Each change that leaves the load where it was makes the next wait four times as long, so often.
inline constexpr double most_idle_changes = 2;
// A newcomer sees the others cut as a fall of this much in the log of its durations.
inline constexpr double eased = 0.1;
// Slots from one peek to the next. A peek costs no work, only a little latency.
inline constexpr double peek_slots = 8;

// Failures

// A failure is a refusal if it takes under this share of a success, or under this time, in which no
// service does much. It is a timeout if it takes the last times as long.
inline constexpr double refusal_share = 0.33;
inline constexpr seconds refusal_time{0.001};
inline constexpr double timeout_factor = 3;
// Until something has succeeded, a failure under this time may be a refusal. It holds its slot for
// the next time, which halves with every half of `tuning::patience`.
inline constexpr seconds blind_refusal_time{0.005};
inline constexpr seconds blind_hold{0.25};
// So may one that takes under this share of a time for which other tasks have run.
inline constexpr double blind_refusal_share = 0.1;
// Failures that on average take clearly less than this share of a success are refusals too. The
// successes are remembered over the next many.
inline constexpr double early_share = 0.74;
inline constexpr double root_memory = 32;
// Failures that go on for this many rounds, beside successes, are no run of bad items.
inline constexpr double lasting_rounds = 3;
// After this many successes in a row, far more than under any ceiling, failures are new ones.
inline constexpr double longest_clean_run = 30'000;
// This many failures at once, or of one kind, are no chance.
inline constexpr double refusal_burst = 8;
// Each refusal takes this much off the load, beside the slot that it holds. That goes down to the
// next share, where neither an outage nor a run of bad items costs more than three times as much.
inline constexpr double slots_per_refusal = 0.65;
inline constexpr double deepest_brake = 0.33;
// Successes this many durations into an episode began within it. A surge that has had few by the
// next many is taken to last.
inline constexpr double fresh_rounds = 1.7;
inline constexpr double surge_rounds = 5;
// The ceiling is this share below the rate that the service took. Each time that refusals return
// below that rate, the margin grows by the next factor, up to the last many times.
inline constexpr double ceiling_margin = 0.03;
inline constexpr double margin_growth = 2.5;
inline constexpr double most_strikes = 3;
// Refusals within this factor of the mean load may be a cap's, which lies up to the next above it.
inline constexpr double cap_within = 1.5;
inline constexpr double cap_above = 1.1;
// A cap leaves the service open for at least this many times as long as it is shut.
inline constexpr double mostly = 8;
// The ceiling creeps back to that rate within the next times the successes that first measured it.
// That time then grows, up to this many successes for each refusal.
inline constexpr double successes_per_refusal = 300;
inline constexpr double trust_in_rate = 3;
// An episode of a task or two says little, so one lowers the rate by at most this factor.
inline constexpr double steepest_fall = 5;
// A rate that proves too low is raised this share of the way, as the first tasks after a quota's
// return queue and so overstate the load.
inline constexpr double revision = 0.6;
// A service that was shut this many times as long as its next cycle took had an outage.
inline constexpr double outage_factor = 4;
// A ceiling is dropped once the pool has had nothing to do for this long.
inline constexpr seconds stale_ceiling{3600};
// Tasks that become this many times as quick are other work, for which no ceiling is known.
inline constexpr double other_work = 10;
// The ceiling allows at least one task in this many times `tuning::patience`.
inline constexpr double slowest_pace = 10;
// Within that, no hold lasts longer than this many tasks at the pace.
inline constexpr double paces_held = 3;
// However slow that is, it looks for more within this many times `tuning::patience`, two episodes
// or the next many successes, whichever is most.
inline constexpr double longest_trust = 60;
inline constexpr double shortest_creep = 8;
// It rises by at most this much for each success, so that a quota's burst hides little.
inline constexpr double fastest_creep = 0.5;
// Throughput that falls to this share shows that less load does not help. The trial looks back over
// the next many surges.
inline constexpr double telling_fall = 0.8;
inline constexpr double trial_memory = 12;
// Each acquittal makes the next need one more such fall, so often.
inline constexpr double most_acquittals = 3;
// A quota that returns all at once is seldom first spent with less than 1/3 of its period left.
inline constexpr double late_in_period = 3;
// Each time that tolerated failures prove too many too soon, this share of the tolerance is kept.
inline constexpr double kept_on_appeal = 0.35;
// Quick failures below this share are not worth giving up any load for, and above the next the
// items are not worth hurrying for.
inline constexpr double negligible_failures = 0.002;
inline constexpr double most_tolerated = 0.95;
// Bad items may come at this many times the odds that were found, and in runs of the next times the
// longest. Scattered ones make runs of up to the third times their odds, plus the last.
inline constexpr double tolerated_odds = 2;
inline constexpr double tolerated_runs = 4;
inline constexpr double run_per_odds = 40;
inline constexpr double shortest_run = 4;
// Their share is remembered over this many times as many of them as may come in a run.
inline constexpr double tolerance_memory = 4;

// Silence

// A task is stuck at this many durations.
inline constexpr double stuck_rounds = 20;

// Looking

// Each look costs the observer a wake-up, and a little for each thread.
inline constexpr seconds shortest_interval{0.001};
inline constexpr seconds interval_per_thread{4e-6};
inline constexpr seconds longest_interval{0.25};
// Looks in a round while exploring. At rest they are half as many, and at least ten times as far
// apart as the shortest.
inline constexpr double looks_per_round = 6;

}  // namespace flyball::detail::constants
