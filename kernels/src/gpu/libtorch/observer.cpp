// Reports each operation that is called from outside LibTorch, and none of those that it calls in turn.

#include <ATen/record_function.h>

namespace {

thread_local int depth = 0;
void (*report)(const char *name) = nullptr;

std::unique_ptr<at::ObserverContext> enter(const at::RecordFunction &operation) {
    if (depth++ == 0) {
        report(operation.name());
    }
    return nullptr;
}

void leave(const at::RecordFunction &, at::ObserverContext *) { --depth; }

} // namespace

extern "C" uint64_t covey_start_observing(void (*callback)(const char *name)) {
    report = callback;
    return at::addGlobalCallback(at::RecordFunctionCallback(enter, leave).scopes({at::RecordScope::FUNCTION}));
}

extern "C" void covey_stop_observing(uint64_t handle) { at::removeCallback(handle); }
