// Prints the most byte multiplications a second that one core does with AVX-512 VNNI.
#include <chrono>
#include <cstdio>

#define FOUR(a, b, c, d) ONE(a) ONE(b) ONE(c) ONE(d)
#define ONE(sum) "vpdpbusd %%zmm0, %%zmm1, %%zmm" #sum "\n"

int main() {
    const long rounds = 100'000'000;
    const auto start = std::chrono::steady_clock::now();
    for (long round = 0; round < rounds; ++round)
        asm volatile(FOUR(16, 17, 18, 19) FOUR(20, 21, 22, 23) FOUR(24, 25, 26, 27) FOUR(28, 29, 30, 31) ::);
    const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - start;
    std::printf("%g\n", rounds * 16 * 64 / seconds.count());
}
