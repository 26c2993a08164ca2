defmodule Probe do
  def main(_args), do: run()

  def run do
    filter = CuckooFilter.new(100)
    :ok = CuckooFilter.add(filter, "a")
    :ok = CuckooFilter.save(filter, "probe.cuckoo")
    :ok = CuckooFilter.delete(filter, "a")
    false = CuckooFilter.contains?(filter, "a")
    true = CuckooFilter.contains?(CuckooFilter.load!("probe.cuckoo"), "a")
    16 = :probe_header.fingerprint_size()
    IO.puts("works from #{:code.which(:cuckoo_filter)}")
  end
end
