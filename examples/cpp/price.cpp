// Prices a call under Heston's model, on every core. Its strike is the first argument.

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <future>
#include <stdexcept>
#include <thread>
#include <vector>

#include "heston.h"

struct Price {
    double mean, standard_error;
};

// The price on so many of the seed's paths, from the first on.
Price price_on(heston_parameters parameters, int64_t first, int64_t paths) {
    heston_run run{};
    run.T = 1, run.steps = 16, run.seed = 1;
    run.first_path = first, run.paths = paths;
    Price price{};
    const heston_status status = heston_price(&parameters, &run, &price.mean, &price.standard_error);
    if (status != HESTON_OK) throw std::runtime_error(heston_message(status));
    return price;
}

int main(int count, char **arguments) try {
    heston_parameters parameters = heston_defaults();
    parameters.K = count > 1 ? std::atof(arguments[1]) : 100;

    const unsigned threads = std::max(std::thread::hardware_concurrency(), 1u);
    const int64_t each = 1'000'000 / threads;
    std::vector<std::future<Price>> shares;
    for (unsigned k = 0; k < threads; k++)
        shares.push_back(std::async(std::launch::async, price_on, parameters, k * each, each));

    double mean = 0, variance = 0;
    for (auto &share : shares) {
        const Price price = share.get();
        mean += price.mean / threads;
        variance += std::pow(price.standard_error / threads, 2);
    }
    std::printf("call at %g: %.4f +- %.4f\n", parameters.K, mean, std::sqrt(variance));
} catch (const std::exception &error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 1;
}
