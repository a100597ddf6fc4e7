// An accelerator for a CPU-only torch. Its tensors lie in ordinary memory, tagged as `mps` or
// `privateuse1`. One fallback serves every operator: it lets Python count or refuse the call,
// relabels the arguments as CPU tensors, runs the CPU's kernel, and relabels the results.

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/MPSHooksInterface.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/InferenceMode.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

using namespace c10;
using at::Tensor;

// Takes an operator's name and "name:place:dtype:dimensions:written," for each of its tensors.
// Returns the reason for a refusal, or null.
using Inspector = const char* (*)(const char*, const char*);

namespace {

DeviceType device_type;
DispatchKey dispatch_key;
Inspector inspect;

Device the_device() { return Device(device_type, 0); }

struct HostMemory : Allocator {
  DataPtr allocate(size_t bytes) override {
    constexpr size_t alignment = 64;
    void* data = aligned_alloc(alignment, (bytes / alignment + 1) * alignment);
    return {data, data, &free, the_device()};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
} allocator;

// One device with one stream, on which all work is done at once.
struct Guard : impl::DeviceGuardImplInterface {
  DeviceType type() const override { return device_type; }
  DeviceIndex deviceCount() const noexcept override { return 1; }
  Device getDevice() const override { return the_device(); }
  Device exchangeDevice(Device) const override { return the_device(); }
  void setDevice(Device) const override {}
  void uncheckedSetDevice(Device) const noexcept override {}
  Stream getStream(Device) const noexcept override { return Stream(Stream::DEFAULT, the_device()); }
  Stream getDefaultStream(Device device) const override { return getStream(device); }
  Stream exchangeStream(Stream stream) const noexcept override { return stream; }
  void synchronizeStream(const Stream&) const override {}
  void record(void**, const Stream&, const DeviceIndex, const EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
};

// It wraps a CPU generator, so a seed gives the same numbers as on the CPU.
struct DeviceGenerator : GeneratorImpl {
  at::Generator cpu = at::detail::createCPUGenerator();

  DeviceGenerator() : GeneratorImpl(the_device(), DispatchKeySet(dispatch_key)) {}
  uint64_t seed() override { return cpu.seed(); }
  uint64_t current_seed() const override { return cpu.current_seed(); }
  void set_current_seed(uint64_t seed) override { cpu.set_current_seed(seed); }
  uint64_t get_offset() const override { return 0; }
  void set_offset(uint64_t) override {}
  intrusive_ptr<TensorImpl> get_state() const override {
    return cpu.unsafeGetGeneratorImpl()->get_state();
  }
  void set_state(const TensorImpl& state) override {
    cpu.unsafeGetGeneratorImpl()->set_state(state);
  }
  GeneratorImpl* clone_impl() const override {
    auto clone = new DeviceGenerator;
    clone->cpu = cpu.clone();
    return clone;
  }
};

const at::Generator& global_generator() {
  static auto generator = at::make_generator<DeviceGenerator>();
  return generator;
}

template <class Interface>
struct Hooks : Interface {
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  Allocator* getPinnedMemoryAllocator() const override { return GetCPUAllocator(); }
  const at::Generator& getDefaultGenerator(DeviceIndex) const override {
    return global_generator();
  }
  at::Generator getNewGenerator(DeviceIndex) const override {
    return at::make_generator<DeviceGenerator>();
  }
};

struct AppleHooks : Hooks<at::MPSHooksInterface> {
  bool hasMPS() const override { return true; }
  bool isOnMacOSorNewer(unsigned, unsigned) const override { return true; }
  Allocator* getMPSDeviceAllocator() const override { return &allocator; }
  void deviceSynchronize() const override {}
  void emptyCache() const override {}
};

// The same bytes under another device's name. The result keeps `storage` alive.
Storage relabel(const Storage& storage, Device device) {
  auto release = [](void* owner) { delete static_cast<Storage*>(owner); };
  DataPtr data(storage.mutable_data(), new Storage(storage), release, device);
  Allocator* source = device.is_cpu() ? GetCPUAllocator() : &allocator;
  return Storage(Storage::use_byte_size_t(), storage.nbytes(), std::move(data), source, true);
}

void copy_layout(const Tensor& to, const Tensor& from) {
  to.unsafeGetTensorImpl()->set_sizes_and_strides(
      from.sizes(), from.strides(), from.storage_offset());
}

Tensor tensor_over(Storage storage, const Tensor& like, DispatchKey key) {
  auto tensor =
      at::detail::make_tensor<TensorImpl>(std::move(storage), DispatchKeySet(key), like.dtype());
  copy_layout(tensor, like);
  tensor._set_neg(like.is_neg());
  tensor._set_conj(like.is_conj());
  return tensor;
}

template <class Function>
void replace_tensors(IValue& value, Function replace) {
  if (value.isTensor()) {
    value = replace(value.toTensor());
  } else if (value.isTensorList()) {
    List<Tensor> list;
    for (Tensor tensor : value.toTensorList()) list.push_back(replace(tensor));
    value = list;
  } else if (value.isOptionalTensorList()) {
    List<std::optional<Tensor>> list;
    for (std::optional<Tensor> tensor : value.toOptionalTensorList()) {
      list.push_back(tensor ? std::optional<Tensor>(replace(*tensor)) : tensor);
    }
    value = list;
  }
}

// The CPU twins of one call's tensors. What aliases on the device aliases on the CPU, and back.
class Twins {
 public:
  Storage on_cpu(const Storage& storage) {
    for (auto& [own, cpu] : storages) {
      if (own.is_alias_of(storage)) return cpu;
    }
    return storages.emplace_back(storage, relabel(storage, kCPU)).second;
  }

  Tensor on_cpu(const Tensor& tensor) {
    if (!tensor.defined() || tensor.device().type() != device_type) return tensor;
    for (auto& [own, cpu] : tensors) {
      if (own.is_same(tensor)) return cpu;
    }
    auto twin = tensor_over(on_cpu(tensor.storage()), tensor, DispatchKey::CPU);
    return tensors.emplace_back(tensor, twin).second;
  }

  Storage on_device(const Storage& storage) {
    for (auto& [own, cpu] : storages) {
      if (cpu.is_alias_of(storage)) return own;
    }
    return relabel(storage, the_device());
  }

  // `may_stay` is for `copy_`, whose result is on the CPU if its destination was.
  Tensor on_device(const Tensor& tensor, bool may_stay) {
    if (!tensor.defined()) return tensor;
    for (auto& [own, cpu] : tensors) {
      if (cpu.is_same(tensor)) return own;
    }
    if (may_stay) return tensor;
    // A view is an inference tensor if its base is, whatever the mode.
    bool inference = InferenceMode::is_enabled();
    for (auto& [own, cpu] : tensors) {
      if (cpu.is_alias_of(tensor)) inference = own.is_inference();
    }
    InferenceMode mode(inference);
    return tensor_over(on_device(tensor.storage()), tensor, dispatch_key);
  }

  // A kernel may resize an argument, or give it another storage.
  void carry_changes_back() {
    for (auto& [own, cpu] : storages) {
      if (own.data() == cpu.data()) continue;
      auto resized = allocator.allocate(cpu.nbytes());
      memcpy(resized.get(), cpu.data(), cpu.nbytes());
      own.set_data_ptr_noswap(std::move(resized));
      own.set_nbytes(cpu.nbytes());
    }
    for (auto& [own, cpu] : tensors) {
      if (auto storage = on_device(cpu.storage()); !storage.is_alias_of(own.storage())) {
        own.unsafeGetTensorImpl()->set_storage_keep_dtype(storage);
      }
      if (own.sizes() != cpu.sizes() || own.strides() != cpu.strides() ||
          own.storage_offset() != cpu.storage_offset()) {
        copy_layout(own, cpu);
      }
    }
  }

 private:
  std::vector<std::pair<Storage, Storage>> storages;
  std::vector<std::pair<Tensor, Tensor>> tensors;
};

std::string describe(const Argument& argument, const Tensor& tensor) {
  if (!tensor.defined()) return "";
  const char* place = tensor.device().type() == device_type               ? "device"
                      : tensor.unsafeGetTensorImpl()->is_wrapped_number() ? "number"
                                                                          : "cpu";
  bool written = argument.alias_info() && argument.alias_info()->isWrite();
  return argument.name() + ":" + place + ":" + toString(tensor.scalar_type()) + ":" +
         std::to_string(tensor.dim()) + (written ? ":1," : ":0,");
}

at::Generator cpu_generator(const IValue& given) {
  at::Generator generator = given.isNone() ? global_generator() : given.toGenerator();
  TORCH_CHECK(generator.device().type() == device_type, "Expected a '", device_type,
              "' device type for generator but found '", generator.device().type(), "'");
  return static_cast<DeviceGenerator*>(generator.unsafeGetGeneratorImpl())->cpu;
}

void run_on_cpu(const OperatorHandle& op, torch::jit::Stack* stack) {
  impl::ExcludeDispatchKeyGuard below_autograd(
      autograd_dispatch_keyset_with_ADInplaceOrView | autocast_dispatch_keyset);
  const auto& schema = op.schema();
  Twins twins;
  std::string described;

  auto value = stack->end() - schema.arguments().size();
  for (const auto& argument : schema.arguments()) {
    if (value->isDevice()) {
      *value = Device(kCPU);
    } else if (value->isStorage()) {
      *value = twins.on_cpu(value->toStorage());
    } else if (argument.name() == "generator") {
      *value = cpu_generator(*value);
    } else if (argument.name() == "dtype" && value->isInt()) {
      described += std::string("dtype:device:") + toString(value->toScalarType()) + ":1:0,";
    } else {
      replace_tensors(*value, [&](const Tensor& tensor) {
        described += describe(argument, tensor);
        return twins.on_cpu(tensor);
      });
    }
    ++value;
  }
  const char* refusal = inspect(schema.name().c_str(), described.c_str());
  TORCH_CHECK(!refusal, refusal);

  op.redispatchBoxed(DispatchKeySet(DispatchKey::CPU), stack);
  twins.carry_changes_back();
  bool is_copy = schema.name() == "aten::copy_";
  for (auto result = stack->end() - schema.returns().size(); result != stack->end(); ++result) {
    replace_tensors(*result, [&](const Tensor& t) { return twins.on_device(t, is_copy); });
  }
}

// Never freed, since a registration ends with its library.
torch::Library* new_library(const char* name) {
  return new torch::Library(torch::Library::IMPL, name, dispatch_key, __FILE__, __LINE__);
}

}  // namespace

extern "C" void register_device(int apple, Inspector inspector) {
  inspect = inspector;
  device_type = apple ? DeviceType::MPS : DeviceType::PrivateUse1;
  dispatch_key = apple ? DispatchKey::MPS : DispatchKey::PrivateUse1;
  SetAllocator(device_type, &allocator);
  impl::DeviceGuardImplRegistrar(device_type, new Guard);
  if (apple) {
    at::MPSHooksRegistry()->Register("MPSHooks", []() -> std::unique_ptr<at::MPSHooksInterface> {
      return std::make_unique<AppleHooks>();
    });
  } else {
    at::RegisterPrivateUse1HooksInterface(new Hooks<at::PrivateUse1HooksInterface>);
  }
  new_library("_")->fallback(torch::CppFunction::makeFromBoxedFunction<&run_on_cpu>());
}

// For an operator that torch would take apart here, but that real devices run as one kernel.
extern "C" void register_as_one_kernel(const char* name) {
  static auto* library = new_library("aten");
  library->impl(name, torch::CppFunction::makeFromBoxedFunction<&run_on_cpu>());
}

extern "C" void get_generator_state(void* to) {
  auto state = global_generator().get_state();
  memcpy(to, state.data_ptr(), state.nbytes());
}

extern "C" void set_generator_state(const void* from) {
  auto generator = global_generator();
  auto state = generator.get_state();
  memcpy(state.data_ptr(), from, state.nbytes());
  generator.set_state(state);
}
