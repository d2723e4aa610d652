/* The two holds on a future's state, in runtime/scheduler/future_core.cpp.

   A future is cancelled or dropped while its ticket is run, and the pool may end once that has gone.
   The cancel must never use a pool that has ended, and the state must be deleted exactly once.

   -DNO_STAY lets the ticket go while the cancel is taking its share of the pool. */

bool by_future = true, by_producer = true, must_stay, taken, done;
byte pool_owners = 1, deletions;

inline settle() {
  if
  :: atomic { !taken -> taken = true }; assert(deletions == 0); done = true
  :: else
  fi
}

active proctype producer() {
  settle();
#ifdef NO_STAY
  atomic { by_producer = false; deletions = deletions + !by_future };
#else
  atomic { !must_stay -> by_producer = false; deletions = deletions + !by_future };
#endif
  pool_owners--
}

active proctype holder() {
  if
  :: atomic { by_producer -> must_stay = true };
    atomic { assert(pool_owners > 0); pool_owners++ };
    must_stay = false;
    settle();
    pool_owners--
  :: true
  fi;
  if
  :: !by_producer -> deletions++
  :: else -> atomic { by_future = false; deletions = deletions + !by_producer }
  fi;
  pool_owners == 0;
  assert(done && deletions == 1)
}
