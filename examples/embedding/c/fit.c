/* Fit y on x from a CSV file of two columns with a header:  ./fit engel.csv */
#include <mvr.h>
#include <stdio.h>

enum { MOST_ROWS = 100000 };
static double x[MOST_ROWS], y[MOST_ROWS];

int main(int argc, char **argv) {
    FILE *file = argc == 2 ? fopen(argv[1], "r") : NULL;
    if (!file || fscanf(file, "%*[^\n]") != 0) {
        fprintf(stderr, "usage: fit FILE.csv\n");
        return 2;
    }
    int64_t n = 0;
    while (n < MOST_ROWS && fscanf(file, "%lf,%lf", &x[n], &y[n]) == 2) n++;
    fclose(file);

    double params[4], se[4];
    mvr_data data = {.size = sizeof data, .rows = n, .x = mvr_rows(x, 1), .y = mvr_rows(y, 1)};
    mvr_result result = {.size = sizeof result, .capacity = 4, .params = params, .se = se};
    mvr_workspace *workspace = mvr_workspace_new();
    int status = mvr_fit(workspace, &data, NULL, &result);
    mvr_workspace_free(workspace);
    if (status != MVR_OK) {
        fprintf(stderr, "%s\n", mvr_status_message(status));
        return 1;
    }
    for (int j = 0; j < result.beta_size + result.gamma_size; j++)
        printf("%.17g %.17g\n", params[j], se[j]);
    return 0;
}
