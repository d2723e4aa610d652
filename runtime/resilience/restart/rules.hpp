// A race in which a learner says when an attempt is slow, and a budget pays for the next.
#pragma once

#include <memory>
#include <utility>
#include <vector>

#include "resilience/race.hpp"

namespace flyball::detail {

class restart_rules final : public race_rules {
 public:
  // With `earns`, it tells the budget of the first attempt.
  restart_rules(std::shared_ptr<restart_learner> learner, std::shared_ptr<retry_budget> budget,
                bool earns)
      : learner_(std::move(learner)), budget_(std::move(budget)), earns_(earns) {}

  std::string begin() override {
    if (earns_ && attempts_.empty()) budget_->earn();
    attempts_.push_back(learner_->begin());
    return {};
  }

  std::optional<seconds> timeout(std::size_t attempt) override {
    return attempts_.at(attempt).timeout();
  }

  void end(std::size_t attempt, ending how, seconds ran) override {
    restart_learner::attempt over = std::move(attempts_.at(attempt));
    if (how == ending::completed) over.completed(ran);
    if (how == ending::cut) over.cut(ran);
  }

  bool may_follow(std::size_t /*attempt*/, std::optional<seconds> /*running*/) override {
    return budget_->try_spend(steady_moment());
  }

 private:
  std::shared_ptr<restart_learner> learner_;
  std::shared_ptr<retry_budget> budget_;
  bool earns_;
  std::vector<restart_learner::attempt> attempts_;
};

}  // namespace flyball::detail
