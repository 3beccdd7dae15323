/* A module that holds the static library, for a host that loads and unloads it. */
#include <mvr.h>

enum { N = 200000 };
static double x[N], y[N];

int fit_on(int threads) {
    double params[4];
    for (int i = 0; i < N; i++) x[i] = (double)i / N, y[i] = (1 + x[i]) * (i * 7L % 1009 - 504);
    mvr_data data = {.size = sizeof data, .rows = N, .x = mvr_rows(x, 1), .y = mvr_rows(y, 1)};
    mvr_result result = {.size = sizeof result, .capacity = 4, .params = params};
    mvr_options options;
    mvr_options_defaults(&options, sizeof options);
    options.threads = threads;
    mvr_workspace *workspace = mvr_workspace_new();
    int status = mvr_fit(workspace, &data, &options, &result);
    mvr_workspace_free(workspace);
    return status;
}
