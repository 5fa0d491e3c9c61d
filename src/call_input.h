#ifndef URSM_CALL_INPUT_H
#define URSM_CALL_INPUT_H

#include "call_args.h"

#define INPUT_ROUTINES(X)

#endif
