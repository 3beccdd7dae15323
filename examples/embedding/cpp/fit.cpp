// Fit with a scale of our own, reading the rows in place from a vector of structs:  ./fit engel.csv
#include <mvr.h>

#include <array>
#include <chrono>
#include <cmath>
#include <fstream>
#include <iostream>
#include <memory>
#include <string>
#include <vector>

struct Household {
    double income, food;
};

int main(int argc, char **argv) {
    std::ifstream file(argc == 2 ? argv[1] : "");
    std::string header;
    std::getline(file, header);
    std::vector<Household> rows;
    Household row{};
    for (char comma; file >> row.income >> comma >> row.food;) rows.push_back(row);
    if (rows.empty()) {
        std::cerr << "usage: fit FILE.csv\n";
        return 2;
    }

    mvr_data data{};
    data.size = sizeof data;
    data.rows = static_cast<int64_t>(rows.size());
    data.x = {&rows[0].income, 1, sizeof(Household), 0, MVR_FLOAT64};
    data.y = {&rows[0].food, 1, sizeof(Household), 0, MVR_FLOAT64};

    mvr_options options;
    mvr_options_defaults(&options, sizeof options);
    options.covariance = MVR_HC1;
    options.scale = MVR_CUSTOM;
    options.positive_domain = 1;
    // No exception may leave a callback.
    options.callback = [](void *, int count, const double *t, double *s, double *s1,
                          double *s2) noexcept {
        for (int i = 0; i < count; i++) {
            s[i] = t[i] * std::sqrt(t[i]);
            s1[i] = 1.5 * std::sqrt(t[i]);
            s2[i] = 0.75 / std::sqrt(t[i]);
        }
    };

    using Clock = std::chrono::steady_clock;
    auto deadline = Clock::now() + std::chrono::minutes(1);
    options.stop_context = &deadline;
    options.stop = [](void *context) noexcept -> int {
        return Clock::now() > *static_cast<Clock::time_point *>(context);
    };

    std::array<double, 4> params, se;
    mvr_result result{};
    result.size = sizeof result;
    result.capacity = params.size();
    result.params = params.data();
    result.se = se.data();

    std::unique_ptr<mvr_workspace, void (*)(mvr_workspace *)> workspace(mvr_workspace_new(),
                                                                        mvr_workspace_free);
    if (int status = mvr_fit(workspace.get(), &data, &options, &result); status != MVR_OK) {
        std::cerr << mvr_status_message(status) << '\n';
        return 1;
    }
    std::cout.precision(17);
    for (size_t j = 0; j < params.size(); j++) std::cout << params[j] << ' ' << se[j] << '\n';
}
