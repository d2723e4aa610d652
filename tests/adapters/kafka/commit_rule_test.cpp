// What is committed, without a broker.
#include <map>
#include <random>
#include <set>

#include "assignment.hpp"
#include "helpers.hpp"

namespace flyball::test {
namespace {

using detail::from_commit;
using detail::partition_id;
using detail::partition_progress;
using detail::to_metadata;

bool is_done(const partition_progress& progress, std::int64_t offset) {
  return offset < progress.offset ||
         std::ranges::any_of(
             progress.beyond,
             [&](const auto& range) { return range.begin <= offset && offset < range.end; });
}

TEST(KafkaMetadata, Version1StaysReadable) {
  std::string text;
  std::getline(std::ifstream(std::filesystem::path(FLYBALL_FIXTURES) / "kafka-offsets-v1.txt"),
               text);
  const partition_progress stored{.offset = 100, .beyond = {{101, 104}, {106, 1106}}};
  EXPECT_EQ(from_commit(100, text), stored);
  EXPECT_EQ(to_metadata(stored, 4096), text);
}

TEST(KafkaMetadata, WhatIsNotItsOwnCountsAsNone) {
  const std::string huge = std::string(10, 'A') + "P" + std::string(10, '/');
  const std::string overflow = "flyball-offsets 1 7 " + huge + huge;
  const std::string too_wide = "flyball-offsets 1 7 " + std::string(50, 'A') + "w";
  for (const std::string& text :
       {std::string(), std::string("bP8ABQEE"), std::string("flyball-offsets 2 7 w"),
        std::string("flyball-offsets 1 8 w"), std::string("flyball-offsets 1 7 w!"), overflow,
        too_wide})
    EXPECT_EQ(from_commit(7, text), partition_progress{.offset = 7}) << text;
}

TEST(KafkaMetadata, KeepsTheFirstRangesThatFit) {
  std::mt19937_64 random(1);
  for (int round = 0; round < 200; ++round) {
    partition_progress all{.offset = static_cast<std::int64_t>(random() >> (2 + round % 60))};
    const std::uint64_t longest = std::uint64_t{2} << round % 30;
    for (std::int64_t at = all.offset; all.beyond.size() < std::size_t{40} * round;
         at = all.beyond.back().end) {
      at += 1 + random() % longest;
      all.beyond.push_back({at, static_cast<std::int64_t>(at + 1 + random() % longest)});
    }
    const std::string text = to_metadata(all, 4096);
    const auto kept = from_commit(all.offset, text).beyond;
    ASSERT_LE(text.size(), 4096);
    ASSERT_TRUE(kept.size() == all.beyond.size() || text.size() > 4096 - 22);
    ASSERT_TRUE(std::ranges::equal(kept, std::span(all.beyond).first(kept.size())));
  }
}

// Two members share three partitions with gaps in their offsets.
class simulated_group {
 public:
  explicit simulated_group(unsigned seed)
      : random_(seed), most_metadata_(seed % 2 == 0 ? 4096 : 30) {
    for (partition& one : partitions_) {
      for (std::int64_t offset = below(3); one.log.size() < 150;
           offset += below(4) == 0 ? 1 + below(9) : 1)
        one.log.push_back(offset);
    }
    for (int number = 0; number < 3; ++number) assign(number);
  }

  void step(bool disturbed) {
    const int number = below(3);
    member& who = members_[below(2)];
    switch (below(disturbed ? 40 : 38)) {
      case 39: rebalance(number); break;
      case 38: crash(who); break;
      case 37:
      case 36: commit(who.book->progress()); break;
      default: work(who, number, disturbed);
    }
  }

  [[nodiscard]] bool is_over() const {
    return std::ranges::all_of(
        partitions_, [](const partition& one) { return one.offset == one.log.back() + 3; });
  }

 private:
  struct partition {
    std::vector<std::int64_t> log;
    std::set<std::int64_t> safe;  // done, and its result confirmed
    int owner = 0;
    std::size_t next = 0;
    std::set<std::int64_t> owed;  // to its owner, which has not made them safe
    int era = 0;
    std::optional<std::int64_t> offset;
    std::string metadata;
  };
  struct held {
    int number;
    std::int64_t offset;
    int era;
  };
  struct member {
    std::unique_ptr<detail::assignment> book =
        std::make_unique<detail::assignment>(detail::assignment_terms{.partition_window = 40});
    std::uint64_t position = 0;
    std::map<std::uint64_t, held> running;
    std::vector<held> results;
    std::size_t confirmed = 0;
  };

  int below(std::size_t bound) { return static_cast<int>(random_() % bound); }
  static partition_id id_of(int number) { return {"t", number}; }

  void assign(int number) {
    partition& one = partitions_[number];
    one.owner = below(2);
    ++one.era;
    const auto start =
        one.offset ? std::optional(from_commit(*one.offset, one.metadata)) : std::nullopt;
    one.next = std::ranges::lower_bound(one.log, one.offset.value_or(0)) - one.log.begin();
    one.owed.clear();
    for (const std::int64_t offset : one.log) {
      if (!start || !is_done(*start, offset)) one.owed.insert(offset);
    }
    members_[one.owner].book->add(id_of(number), start);
  }

  // It must say exactly which records are done: none too many, and none too few.
  void commit(const detail::progress_map& all) {
    for (const auto& [id, progress] : all) {
      partition& one = partitions_[id.number];
      for (const std::int64_t offset : one.log) {
        ASSERT_EQ(is_done(progress, offset), !one.owed.contains(offset)) << offset;
        ASSERT_TRUE(!is_done(progress, offset) || one.safe.contains(offset)) << offset;
      }
      ASSERT_GE(progress.offset, one.offset.value_or(0));
      one.offset = progress.offset;
      one.metadata = to_metadata(progress, most_metadata_);
    }
  }

  void rebalance(int number) {
    detail::assignment& book = *members_[partitions_[number].owner].book;
    static_cast<void>(book.close(std::array{id_of(number)}));
    const detail::progress_map last = book.drop_closed();
    if (below(3) > 0) commit(last);
    assign(number);
  }

  void crash(member& who) {
    const std::vector<partition_id> ids = who.book->ids();
    who = member();
    for (const partition_id& id : ids) assign(id.number);
  }

  void work(member& who, int number, bool disturbed) {
    partition& one = partitions_[number];
    detail::assignment& owner = *members_[one.owner].book;
    if (one.next < one.log.size()) {
      owner.receive({.topic = "t", .partition = number, .offset = one.log[one.next++]}, {});
    } else {
      owner.reach_end(id_of(number), one.log.back() + 3);  // behind a transaction's marker
    }
    std::vector<kafka::record> taken;
    std::vector<detail::event_facts> facts;
    who.book->take(taken, facts, below(4));
    for (const kafka::record& got : taken) {
      ASSERT_TRUE(partitions_[got.partition].owed.contains(got.offset));
      who.running[who.position++] = {got.partition, got.offset, partitions_[got.partition].era};
    }
    if (!who.running.empty() && below(3) > 0) {
      const auto ended =
          who.running.extract(std::next(who.running.begin(), below(who.running.size())));
      const bool has_moved = ended.mapped().era != partitions_[ended.mapped().number].era;
      const bool dropped = disturbed && has_moved && below(2) == 0;
      if (!dropped) who.results.push_back(ended.mapped());
      const receipt note{.position = ended.key(),
                         .fate = dropped ? event_fate::unfinished : event_fate::done};
      who.book->settle({&note, 1}, std::ssize(who.results));
    }
    for (; who.confirmed < who.results.size() && below(3) > 0; ++who.confirmed) {
      const held& result = who.results[who.confirmed];
      partition& home = partitions_[result.number];
      home.safe.insert(result.offset);
      if (result.era == home.era) home.owed.erase(result.offset);
    }
    who.book->confirm(static_cast<std::int64_t>(who.confirmed));
  }

  std::mt19937 random_;
  std::size_t most_metadata_;
  std::array<partition, 3> partitions_;
  std::array<member, 2> members_;
};

TEST(KafkaCommitRule, HoldsUnderRandomCompletionsGapsAndRebalances) {
  for (unsigned seed = 1; seed <= 40; ++seed) {
    simulated_group group(seed);
    for (int step = 0; !group.is_over(); ++step) {
      group.step(step < 1500 && step / 100 % (1 + seed % 4) == 0);
      ASSERT_FALSE(HasFatalFailure() || step > 50'000) << "seed " << seed;
    }
  }
}

TEST(KafkaCommitRule, ALogThatBeginsAnewOwesNothingToTheOldOne) {
  detail::assignment book({.partition_window = 9});
  std::vector<kafka::record> taken;
  std::vector<detail::event_facts> facts;
  book.add({"t", 0}, partition_progress{.offset = 0, .beyond = {{2, 9}}});
  for (const int offset : {0, 1, 0, 1, 2}) {
    book.receive({.topic = "t", .offset = offset}, {});
    book.take(taken, facts, 9);
  }
  EXPECT_EQ(taken.size(), 5);
  book.settle(std::array{receipt{.position = 0}, receipt{.position = 1}}, 0);
  EXPECT_EQ(book.progress().at({"t", 0}), partition_progress{.offset = 0});
}

TEST(KafkaFlow, APartitionThatIsStuckIsPausedAndLeavesTheBufferToOthers) {
  detail::assignment book({.partition_window = 10});
  std::vector<kafka::record> taken;
  std::vector<detail::event_facts> facts;
  const detail::clock::time_point began;
  for (const int number : {0, 1}) book.add({"t", number}, std::nullopt);
  for (int offset = 0; book.room_in_buffer().records > 0; ++offset) {
    book.receive({.topic = "t", .offset = offset}, began);
    book.take(taken, facts, 100);
  }
  EXPECT_EQ(taken.size(), 10);
  EXPECT_TRUE(book.regulate(began + 500ms).pause.empty());
  EXPECT_EQ(book.regulate(began + 2s).pause, std::vector<partition_id>({{"t", 0}}));
  EXPECT_TRUE(book.is_half_empty());
  for (std::uint64_t position = 0; book.regulate(began + 2s).resume.empty(); ++position) {
    book.take(taken, facts, position < 10 ? 0 : position + 1);
    ASSERT_LT(position, taken.size());
    book.settle(std::array{receipt{.position = position}}, 0);
  }
  EXPECT_GT(taken.size(), 2000);
}

}  // namespace
}  // namespace flyball::test
