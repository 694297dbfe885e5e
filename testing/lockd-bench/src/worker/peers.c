/* The contenders written in C: Concurrency Kit's spin locks and the C library's mutex. */

#include <pthread.h>

/* Before Concurrency Kit's headers read it: their functions must be inlined, as ours are. */
#include <ck_cc.h>
#undef CK_CC_INLINE
#define CK_CC_INLINE __attribute__((always_inline)) inline
#include <ck_spinlock.h>

#include "loops.h"

/* MAX_THREADS in lib.rs. A power of two, which is the Anderson lock's fast case. */
#define SLOTS 64

/* Swaps until it wins, backing off in between. */
CONTENDER(ck_tas, ck_spinlock_fas_t,
	  ck_spinlock_fas_init(&s->lock),
	  ,
	  ck_spinlock_fas_lock_eb(&s->lock),
	  ck_spinlock_fas_unlock(&s->lock));

/* Reads until the lock looks free before it swaps again. */
CONTENDER(ck_ttas, ck_spinlock_fas_t,
	  ck_spinlock_fas_init(&s->lock),
	  ,
	  ck_spinlock_fas_lock(&s->lock),
	  ck_spinlock_fas_unlock(&s->lock));

CONTENDER(ck_ticket, ck_spinlock_ticket_t,
	  ck_spinlock_ticket_init(&s->lock),
	  ,
	  ck_spinlock_ticket_lock(&s->lock),
	  ck_spinlock_ticket_unlock(&s->lock));

CONTENDER(ck_mcs, ck_spinlock_mcs_t,
	  ck_spinlock_mcs_init(&s->lock),
	  ck_spinlock_mcs_context_t node,
	  ck_spinlock_mcs_lock(&s->lock, &node),
	  ck_spinlock_mcs_unlock(&s->lock, &node));

CONTENDER(ck_anderson, ck_spinlock_anderson_t,
	  ck_spinlock_anderson_init(&s->lock, padded(SLOTS * sizeof *s->lock.slots), SLOTS),
	  ck_spinlock_anderson_thread_t *slot,
	  ck_spinlock_anderson_lock(&s->lock, &slot),
	  ck_spinlock_anderson_unlock(&s->lock, slot));

/* Nodes pass from thread to thread, so none can live on a stack. */
CONTENDER(ck_clh, ck_spinlock_clh_t *,
	  ck_spinlock_clh_init(&s->lock, padded(sizeof *s->lock)),
	  ck_spinlock_clh_t *node = padded(sizeof *node),
	  ck_spinlock_clh_lock(&s->lock, node),
	  ck_spinlock_clh_unlock(&node));

CONTENDER(libc_mutex, pthread_mutex_t,
	  pthread_mutex_init(&s->lock, NULL),
	  ,
	  pthread_mutex_lock(&s->lock),
	  pthread_mutex_unlock(&s->lock));
