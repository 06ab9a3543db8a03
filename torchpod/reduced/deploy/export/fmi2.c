/* FMI 2.0, for co-simulation and model exchange, around the model above.
 *
 * That defines step, any_step and rates, and the constants GUID, MODES, KEEPS_TIME, HAS_EXCHANGE, NOMINAL and
 * first_inputs. Value references count through the inputs, the outputs, the states and their derivatives.
 * The types are those that the standard fixes, so none of its headers is needed.
 */
#include <stdlib.h>
#include <string.h>

#if defined _WIN32 || defined __CYGWIN__
#define EXPORTED __declspec(dllexport)
#elif defined __GNUC__
#define EXPORTED __attribute__((visibility("default")))
#else
#define EXPORTED
#endif

/* An importer that links several units into one program gives each a prefix. */
#ifdef FMI2_FUNCTION_PREFIX
#define PASTED(a, b) a##b
#define JOINED(a, b) PASTED(a, b)
#define FMI(name) JOINED(FMI2_FUNCTION_PREFIX, fmi2##name)
#else
#define FMI(name) fmi2##name
#endif

enum { OK, WARNING, DISCARD, FAILED };
enum { FIRST_OUTPUT = UNIT_INPUTS, FIRST_STATE = FIRST_OUTPUT + UNIT_OUTPUTS, FIRST_RATE = FIRST_STATE + MODES };

typedef void (*Logger)(void *environment, const char *instance, int status, const char *category, const char *, ...);

typedef struct {
    Logger logger;
    void *(*allocate)(size_t, size_t);
    void (*release)(void *);
    void (*step_finished)(void *, int);
    void *environment;
} Callbacks;

typedef struct {
    int needs_iteration, terminates, nominals_changed, states_changed, has_next_time;
    double next_time;
} EventInfo;

/* All that an importer may save and restore. */
typedef struct {
    double t, state[UNIT_SIZE], u[UNIT_INPUTS + 1], y[UNIT_OUTPUTS], rate[MODES];
    int has_outputs, has_rates;
} Values;

typedef struct {
    Values now;
    unit_model model;
    int co_simulates, is_initialized, has_warned;
    Logger logger;
    void *environment;
    char name[256];
} Instance;

static int say(const Instance *self, int status, const char *message)
{
    const char *category = status == WARNING ? "logStatusWarning" : "logStatusError";
    if (self->logger) self->logger(self->environment, self->name, status, category, "%s", message);
    return status;
}

static int status_of(Instance *self, int flags)
{
    if (flags & UNIT_NOT_FINITE) return say(self, FAILED, "An input or the model's answer is not finite.");
    if (!flags || self->has_warned) return OK;
    self->has_warned = 1;
    return say(self, WARNING, "An input lies outside the range that the model was built on. It may be inaccurate.");
}

static void prepare(Instance *self, double t)
{
    memcpy(self->model.state, self->now.state, sizeof self->now.state);
    if (KEEPS_TIME) self->model.state[UNIT_SIZE - 1] = t;
}

static int evaluate(Instance *self)
{
    Values *now = &self->now;
    double y[UNIT_OUTPUTS];
    if (now->has_rates) return OK;
    prepare(self, now->t);
    int flags = load(&self->model, now->u);
    flags = store(flags, rates(self->model.work), now->rate, MODES, now->has_outputs ? y : now->y);
    if (!(flags & UNIT_NOT_FINITE)) now->has_rates = now->has_outputs = 1;
    else if (!self->co_simulates) return DISCARD; /* the importer's solver may try a shorter step */
    return status_of(self, flags);
}

/* In co-simulation the outputs are those at the end of the last step, whatever the next inputs are. */
static void changed(Instance *self)
{
    self->now.has_rates = 0;
    if (!self->co_simulates || !self->is_initialized) self->now.has_outputs = 0;
}

EXPORTED const char *FMI(GetTypesPlatform)(void) { return "default"; }
EXPORTED const char *FMI(GetVersion)(void) { return "2.0"; }

EXPORTED int FMI(Reset)(Instance *self)
{
    memset(&self->now, 0, sizeof self->now);
    unit_reset(&self->model);
    memcpy(self->now.state, self->model.state, sizeof self->now.state);
    memcpy(self->now.u, first_inputs, sizeof first_inputs);
    self->is_initialized = self->has_warned = 0;
    return OK;
}

EXPORTED Instance *FMI(Instantiate)(const char *name, int type, const char *guid, const char *resources,
                                    const Callbacks *callbacks, int visible, int logs)
{
    Instance *self = calloc(1, sizeof *self);
    (void)resources, (void)visible, (void)logs;
    if (!self) return NULL;
    if (name) strncpy(self->name, name, sizeof self->name - 1);
    if (callbacks) self->logger = callbacks->logger, self->environment = callbacks->environment;
    self->co_simulates = type == 1;
    if (!guid || strcmp(guid, GUID) || !(self->co_simulates || HAS_EXCHANGE)) {
        say(self, FAILED, "The GUID or the kind of simulation does not match this unit.");
        free(self);
        return NULL;
    }
    FMI(Reset)(self);
    return self;
}

EXPORTED void FMI(FreeInstance)(Instance *self) { free(self); }

EXPORTED int FMI(SetupExperiment)(Instance *self, int has_tolerance, double tolerance, double t, int has_end, double end)
{
    (void)has_tolerance, (void)tolerance, (void)has_end, (void)end;
    self->now.t = t;
    changed(self);
    return OK;
}

EXPORTED int FMI(ExitInitializationMode)(Instance *self)
{
    const int status = self->co_simulates ? evaluate(self) : OK;
    self->is_initialized = 1;
    return status;
}

EXPORTED int FMI(GetReal)(Instance *self, const unsigned *references, size_t count, double *values)
{
    const Values *now = &self->now;
    int status = OK;
    for (size_t i = 0; i < count; i++) {
        const long k = (long)references[i];
        if (references[i] >= FIRST_RATE + MODES) return say(self, FAILED, "There is no such variable.");
        const int is_output = k >= FIRST_OUTPUT && k < FIRST_STATE;
        const int found = k >= FIRST_RATE || (is_output && !now->has_outputs) ? evaluate(self) : OK;
        if (found > WARNING) return found;
        if (found) status = found;
        if (is_output) values[i] = now->y[k - FIRST_OUTPUT];
        else if (k >= FIRST_RATE) values[i] = now->rate[k - FIRST_RATE];
        else values[i] = k >= FIRST_STATE ? now->state[k - FIRST_STATE] : now->u[k];
    }
    return status;
}

EXPORTED int FMI(SetReal)(Instance *self, const unsigned *references, size_t count, const double *values)
{
    changed(self);
    for (size_t i = 0; i < count; i++) {
        const long k = (long)references[i];
        if (k >= 0 && k < FIRST_OUTPUT) self->now.u[k] = values[i];
        else if (k >= FIRST_STATE && k < FIRST_RATE) self->now.state[k - FIRST_STATE] = values[i];
        else return say(self, FAILED, "Only the inputs and the states can be set.");
    }
    return OK;
}

EXPORTED int FMI(GetFMUstate)(Instance *self, Values **saved)
{
    if (!*saved && !(*saved = malloc(sizeof **saved))) return say(self, FAILED, "There is no memory for the state.");
    **saved = self->now;
    return OK;
}

EXPORTED int FMI(SetFMUstate)(Instance *self, const Values *saved)
{
    self->now = *saved;
    return OK;
}

EXPORTED int FMI(FreeFMUstate)(Instance *self, Values **saved)
{
    (void)self;
    if (saved) free(*saved), *saved = NULL;
    return OK;
}

EXPORTED int FMI(SerializedFMUstateSize)(Instance *self, const Values *saved, size_t *size)
{
    (void)self;
    *size = sizeof *saved;
    return OK;
}

EXPORTED int FMI(SerializeFMUstate)(Instance *self, const Values *saved, char *bytes, size_t size)
{
    if (size < sizeof *saved) return say(self, FAILED, "There are too few bytes for the state.");
    memcpy(bytes, saved, sizeof *saved);
    return OK;
}

EXPORTED int FMI(DeSerializeFMUstate)(Instance *self, const char *bytes, size_t size, Values **saved)
{
    if (size != sizeof **saved) return say(self, FAILED, "These bytes are no state of this unit.");
    if (FMI(GetFMUstate)(self, saved)) return FAILED;
    memcpy(*saved, bytes, size);
    return OK;
}

/* Co-simulation. Whole steps of UNIT_DT come first, and then one step for what is left. */

EXPORTED int FMI(DoStep)(Instance *self, double t, double length, int is_final)
{
    const double rounding = 1e-7, whole = floor(length / UNIT_DT + rounding), rest = length - whole * UNIT_DT;
    Values *now = &self->now;
    double y[UNIT_OUTPUTS];
    int flags = 0;
    (void)is_final;
    if (!(length >= 0.0 && whole < 1e15)) return say(self, FAILED, "The step must be finite, and not negative.");
    if (length == 0.0) return OK;
    prepare(self, t);
    for (double k = 0.0; k < whole && !(flags & UNIT_NOT_FINITE); k++) flags |= unit_step(&self->model, now->u, y);
    if (whole == 0.0 || rest > rounding * UNIT_DT) {
        flags |= load(&self->model, now->u);
        self->model.work[UNIT_SIZE + UNIT_INPUTS] = rest;
        flags = store(flags, any_step(self->model.work), self->model.state, UNIT_SIZE, y);
    }
    if (!(flags & UNIT_NOT_FINITE)) {
        memcpy(now->state, self->model.state, sizeof now->state);
        memcpy(now->y, y, sizeof y);
        now->t = t + length, now->has_outputs = 1, now->has_rates = 0;
    }
    return status_of(self, flags);
}

/* Model exchange. There are no events. */

EXPORTED int FMI(SetTime)(Instance *self, double t)
{
    self->now.t = t;
    changed(self);
    return OK;
}

EXPORTED int FMI(SetContinuousStates)(Instance *self, const double *x, size_t count)
{
    if (count != MODES) return say(self, FAILED, "The number of states is wrong.");
    memcpy(self->now.state, x, count * sizeof *x);
    changed(self);
    return OK;
}

EXPORTED int FMI(GetContinuousStates)(Instance *self, double *x, size_t count)
{
    if (count != MODES) return say(self, FAILED, "The number of states is wrong.");
    memcpy(x, self->now.state, count * sizeof *x);
    return OK;
}

EXPORTED int FMI(GetDerivatives)(Instance *self, double *rate, size_t count)
{
    const int status = count == MODES ? evaluate(self) : say(self, FAILED, "The number of states is wrong.");
    if (status <= WARNING) memcpy(rate, self->now.rate, count * sizeof *rate);
    return status;
}

EXPORTED int FMI(GetNominalsOfContinuousStates)(Instance *self, double *nominals, size_t count)
{
    (void)self;
    for (size_t i = 0; i < count; i++) nominals[i] = NOMINAL;
    return OK;
}

EXPORTED int FMI(NewDiscreteStates)(Instance *self, EventInfo *info)
{
    (void)self;
    memset(info, 0, sizeof *info);
    return OK;
}

EXPORTED int FMI(CompletedIntegratorStep)(Instance *self, int is_final, int *has_event, int *terminates)
{
    (void)self, (void)is_final;
    *has_event = *terminates = 0;
    return OK;
}

/* The standard asks for all of its functions, also where there is nothing to do. */

#define NOTHING_TO_DO(name) \
    EXPORTED int FMI(name)(Instance *self) { return (void)self, OK; }
#define NO_VARIABLES(name, type) \
    EXPORTED int FMI(name)(Instance *self, const unsigned *references, size_t count, type *values) \
    { \
        (void)references, (void)values; \
        return count ? say(self, FAILED, "All variables are real.") : OK; \
    }
#define NO_STATUS(name, type) \
    EXPORTED int FMI(name)(Instance *self, int kind, type *value) { return (void)self, (void)kind, (void)value, DISCARD; }
#define NO_SLOPES(name, type) \
    EXPORTED int FMI(name)(Instance *self, const unsigned *references, size_t count, const int *orders, type *values) \
    { \
        (void)references, (void)orders, (void)values; \
        return count ? say(self, FAILED, "The inputs are held during a step, and the outputs have no slopes.") : OK; \
    }

NOTHING_TO_DO(EnterInitializationMode)
NOTHING_TO_DO(Terminate)
NOTHING_TO_DO(EnterEventMode)
NOTHING_TO_DO(EnterContinuousTimeMode)
NOTHING_TO_DO(CancelStep)
NO_VARIABLES(GetInteger, int)
NO_VARIABLES(GetBoolean, int)
NO_VARIABLES(GetString, const char *)
NO_VARIABLES(SetInteger, const int)
NO_VARIABLES(SetBoolean, const int)
NO_VARIABLES(SetString, const char *const)
NO_STATUS(GetStatus, int)
NO_STATUS(GetIntegerStatus, int)
NO_STATUS(GetBooleanStatus, int)
NO_STATUS(GetStringStatus, const char *)
NO_SLOPES(SetRealInputDerivatives, const double)
NO_SLOPES(GetRealOutputDerivatives, double)

EXPORTED int FMI(GetRealStatus)(Instance *self, int kind, double *value)
{
    enum { LAST_SUCCESSFUL_TIME = 2 };
    if (kind != LAST_SUCCESSFUL_TIME) return DISCARD;
    *value = self->now.t;
    return OK;
}

EXPORTED int FMI(SetDebugLogging)(Instance *self, int logs, size_t count, const char *const *categories)
{
    return (void)self, (void)logs, (void)count, (void)categories, OK;
}

EXPORTED int FMI(GetEventIndicators)(Instance *self, double *indicators, size_t count)
{
    return (void)self, (void)indicators, (void)count, OK;
}

EXPORTED int FMI(GetDirectionalDerivative)(Instance *self, const unsigned *unknowns, size_t rows, const unsigned *knowns,
                                           size_t columns, const double *direction, double *found)
{
    (void)unknowns, (void)rows, (void)knowns, (void)columns, (void)direction, (void)found;
    return say(self, FAILED, "This unit gives no directional derivatives.");
}
