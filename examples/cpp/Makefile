# Generates Heston's pricer, and builds and runs price.cpp with it. `make gpu` does so with nvcc.
PYTHON ?= python3
BUILD ?= ../../build/cpp
CXXFLAGS ?= -O2 -Wall

.PHONY: cpu gpu

cpu: $(BUILD)/price
	$<

gpu: $(BUILD)/price_on_gpu
	$<

$(BUILD)/heston.cpp $(BUILD)/heston.cu: ../heston.py
	$(PYTHON) -m nvsde generate $< --payoff call_at_K -o $@

$(BUILD)/price: price.cpp $(BUILD)/heston.cpp
	$(CXX) -std=c++14 $(CXXFLAGS) -pthread -I$(BUILD) $^ -o $@

$(BUILD)/price_on_gpu: price.cpp $(BUILD)/heston.cu
	nvcc -O2 -arch=native -I$(BUILD) $^ -o $@
