/* A shutdown against a producer and a worker, as in runtime/scheduler/scheduler.cpp: when it
   returns, a task that was accepted has run or been cancelled, and none is accepted later.

   The producer's release stores go through a buffer, as in parking.pml, which also shows that a
   queued task gets its worker. A follow-up is a post that a draining pool still takes.

   -DNO_BARRIER and -DNO_LOOSE_END each remove one step that the protocol needs. */

bool closed, stopped, locked, running;
byte queued, loose_ends, accepted, settled;

inline lock_lane() { atomic { !locked -> locked = true } }

proctype store_buffer() {
  queued++;
  locked = false
}

proctype producer(bool follow_up) {
#ifndef NO_LOOSE_END
  loose_ends = loose_ends + follow_up;
#endif
  lock_lane();
  if
  :: closed && (!follow_up || stopped) -> locked = false
  :: else -> accepted++; run store_buffer()
  fi;
#ifndef NO_LOOSE_END
  /* The worker set's mutex makes the stores before it visible. */
  if
  :: follow_up -> !locked; loose_ends--
  :: else
  fi
#endif
}

proctype worker() {
end:
  do
  :: atomic { !stopped && queued > 0 -> running = true };
    if
    :: atomic { queued > 0 -> queued-- }; settled++
    :: else
    fi;
    running = false
  od
}

init {
  run worker(); run producer(false); run producer(true);
  if
  :: closed = true
  :: atomic { closed = true; stopped = true }
  fi;
#ifndef NO_BARRIER
  lock_lane();
  locked = false;
#endif
  do
  :: atomic { stopped && queued > 0 -> queued--; settled++ }
  :: else -> break
  od;
  atomic { !running && loose_ends == 0 && queued == 0 -> stopped = true };
  timeout;
  settled == accepted
}
