#ifndef URSM_CALL_GIBBS_H
#define URSM_CALL_GIBBS_H

#include "call_args.h"

#define GIBBS_ROUTINES(X)

#endif
