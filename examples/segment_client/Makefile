# On Debian: apt install g++ make pkg-config libgrpc++-dev libprotobuf-dev protobuf-compiler-grpc
BUILD ?= build
PROTO := ../../proto
NAMES := experience replay learner
OBJECTS := $(NAMES:%=$(BUILD)/covey/v1/%.pb.o) $(BUILD)/covey/v1/learner.grpc.pb.o $(BUILD)/client.o
CXXFLAGS += -std=c++17 -I$(BUILD)

$(BUILD)/client: $(OBJECTS)
	$(CXX) $^ -o $@ $$(pkg-config --libs grpc++ protobuf)

$(BUILD)/generated: $(NAMES:%=$(PROTO)/covey/v1/%.proto)
	mkdir -p $(BUILD)
	protoc -I $(PROTO) --cpp_out=$(BUILD) --grpc_out=$(BUILD) --plugin=protoc-gen-grpc=$$(which grpc_cpp_plugin) $^
	touch $@

$(BUILD)/client.o: client.cc $(BUILD)/generated
	$(CXX) $(CXXFLAGS) -c $< -o $@

$(BUILD)/covey/v1/%.o: $(BUILD)/generated
	$(CXX) $(CXXFLAGS) -c $(@:.o=.cc) -o $@
