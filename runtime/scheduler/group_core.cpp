#include <flyball/detail/group_core.hpp>

#include <utility>

#include <flyball/errors.hpp>

#include "scheduler/group_state.hpp"
#include "scheduler/index_loop.hpp"

namespace flyball::detail {
namespace {

void rethrow_from(group_state& group) {
  if (const std::exception_ptr error = group.take_error()) std::rethrow_exception(error);
}

}  // namespace

group_core::group_core(scheduler& owner) {
  owner.require_same_process();
  state_ = std::make_shared<group_state>(owner);
}

group_core::~group_core() {
  if (!state_->owner().in_same_process()) return;
  finish_items();
  state_->release();
}

void group_core::post(task&& work, priority level) {
  state_->post(std::move(work), level, when_full::wait);
}

void group_core::follow_caller() { state_->follow_caller(); }

// A task that runs for_each on a full queue does the item itself: that needs no memory or thread.
void group_core::post_item(task&& work) {
  if (state_->is_cancelled()) throw task_cancelled();
  const bool in_task = state_->owner().own_worker() != nullptr;
  state_->post(std::move(work), priority::normal, in_task ? when_full::refuse : when_full::wait);
}

void group_core::for_each_index(std::size_t count, indexed_body body) {
  follow_caller();
  run_index_loop(*state_, count, body);
  rethrow_from(*state_);
}

void group_core::finish_items() noexcept {
  state_->owner().errors()->guard([this] {
    state_->finish();
    try {
      rethrow_from(*state_);
    } catch (const task_cancelled&) {  // NOLINT(bugprone-empty-catch): counted, and not an error
    }
  });
}

void group_core::cancel() noexcept { state_->cancel(); }

void group_core::wait() {
  state_->finish();
  rethrow_from(*state_);
}

bool group_core::wait_for(seconds timeout) {
  if (!state_->finish(deadline_after(timeout))) return false;
  rethrow_from(*state_);
  return true;
}

}  // namespace flyball::detail
