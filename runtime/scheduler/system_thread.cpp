#include "scheduler/system_thread.hpp"

#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <memory>
#include <system_error>

#include "scheduler/test_hooks.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

// IOPRIO_WHO_PROCESS, which the headers of Linux have only since 5.15.
constexpr int ioprio_of_thread = 1;

thread_role& own_role() {
  static constinit thread_local thread_role role = thread_role::foreign;
  return role;
}

struct launch {
  const thread_state* state;
  thread_role role;
  std::string name;
  std::function<void()> body;
};

void* enter_thread(void* argument) {
  const std::unique_ptr<launch> given(static_cast<launch*>(argument));
  own_role() = given->role;
  pthread_setname_np(pthread_self(), given->name.c_str());
  given->state->adopt(given->role == thread_role::worker);
  given->body();
  return nullptr;
}

}  // namespace

thread_role role_of_this_thread() { return own_role(); }

signal_block::signal_block() {
  sigset_t all;
  sigfillset(&all);
  // Blocked, these would kill the process without calling its handlers.
  for (const int fault : {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP, SIGSYS}) sigdelset(&all, fault);
  pthread_sigmask(SIG_SETMASK, &all, &before_);
}

signal_block::~signal_block() { pthread_sigmask(SIG_SETMASK, &before_, nullptr); }

bool system_thread::is_this_thread() const {
  return id_ && pthread_equal(*id_, pthread_self()) != 0;
}

void system_thread::join() noexcept {
  if (is_this_thread()) detach();
  if (const auto id = std::exchange(id_, std::nullopt)) pthread_join(*id, nullptr);
}

bool system_thread::try_join() noexcept {
  if (id_ && !is_this_thread() && pthread_tryjoin_np(*id_, nullptr) == 0) id_.reset();
  return !id_;
}

void system_thread::detach() noexcept {
  if (const auto id = std::exchange(id_, std::nullopt)) pthread_detach(*id);
}

thread_state::thread_state()
    : policy_(sched_getscheduler(0)),
      niceness_(getpriority(PRIO_PROCESS, 0)),
      disk_priority_(syscall(SYS_ioprio_get, ioprio_of_thread, 0)),
      timer_slack_(prctl(PR_GET_TIMERSLACK)) {
  sched_getaffinity(0, sizeof processors_, processors_.data());
  pthread_sigmask(SIG_BLOCK, nullptr, &blocked_);
  std::fegetenv(&arithmetic_);
  sched_getparam(0, &priority_);
  // Such a thread has asked that those it starts do not inherit a raised priority.
  if (policy_ >= 0 && (policy_ & SCHED_RESET_ON_FORK) != 0) {
    policy_ = priority_.sched_priority > 0 ? SCHED_OTHER : policy_ & ~SCHED_RESET_ON_FORK;
    priority_ = {};
    niceness_ = std::max(niceness_, 0);
  }
}

// Only what differs is set: a thread that has set its processors no longer follows its cgroup's.
void thread_state::adopt(bool with_signals) const noexcept {
  const thread_state now;
  if (std::memcmp(now.processors_.data(), processors_.data(), sizeof processors_) != 0)
    sched_setaffinity(0, sizeof processors_, processors_.data());
  if (now.policy_ != policy_ || now.priority_.sched_priority != priority_.sched_priority)
    pthread_setschedparam(pthread_self(), policy_, &priority_);
  if (now.niceness_ != niceness_) setpriority(PRIO_PROCESS, 0, niceness_);
  if (now.disk_priority_ != disk_priority_)
    syscall(SYS_ioprio_set, ioprio_of_thread, 0, disk_priority_);
  if (now.timer_slack_ != timer_slack_) prctl(PR_SET_TIMERSLACK, long{timer_slack_});
  std::fesetenv(&arithmetic_);
  if (with_signals) pthread_sigmask(SIG_SETMASK, &blocked_, nullptr);
}

thread_maker::thread_maker(std::string pool_name, std::size_t stack_size)
    : pool_name_(std::move(pool_name)), stack_size_(stack_size) {
  constexpr std::size_t smallest = std::size_t{64} << 10U;
  constexpr std::uint64_t largest = std::uint64_t{16} << 30U;
  require(stack_size == 0 || (stack_size >= smallest && stack_size <= largest),
          "stack_size must be 0, or from 64 KiB to 16 GiB");
}

system_thread thread_maker::start(thread_role role, const std::string& name_suffix,
                                  std::function<void()> body) const {
  constexpr std::size_t longest_name = 15;
  auto given = std::make_unique<launch>(
      &state_, role, pool_name_.substr(0, longest_name - name_suffix.size()) + name_suffix,
      std::move(body));
  pthread_attr_t attributes{};
  int error = test_hooks::refuses_thread() ? EAGAIN : pthread_getattr_default_np(&attributes);
  pthread_t id{};
  if (error == 0) {
    if (stack_size_ > 0 && role != thread_role::timer)
      error = pthread_attr_setstacksize(&attributes, stack_size_);
    const signal_block until_it_has_its_own_mask;
    if (error == 0) error = pthread_create(&id, &attributes, enter_thread, given.get());
    pthread_attr_destroy(&attributes);
  }
  if (error != 0) throw std::system_error(error, std::generic_category());
  [[maybe_unused]] const launch* const owned_by_the_thread = given.release();
  return system_thread(id);
}

}  // namespace flyball::detail
