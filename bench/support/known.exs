defmodule Bench.Known do
  @moduledoc """
  The targets that are known to be missed, at least on a busy machine, so that a new miss stands out.

  Each has a pattern for its row, and the reason. A result that is worse than the figure beside
  it is a new miss.
  """

  @misses [
    {~r/^(stream|blocklist): contains \//, 1.25, "a wide lookup runs 30 more instructions"},
    {~r/^(stream|blocklist): add_new \//, 1.45,
     "wide slots straddle words, and growth keeps a count"},
    {~r/^ets:member, .* contains|^(16-byte binary|integer): ets/, 4.5,
     "the VM takes over half of the call"},
    {~r/beyond reading its arguments/, 2.5, "a busy machine slows it more than an empty call"},
    {~r/^contains, .* atomics:get/, 1.25, "a lookup also hashes its key"},
    {~r/^add(_new)? \/ atomics:get/, 1.6, "a write also hashes its key, and takes a lock"},
    {~r/growing, as a share/, 0.9, "growth keeps a count"},
    {~r/^ets:(insert|delete) \//, 4, "the VM takes over half of the call"},
    {~r/^(100-byte URL|IPv. tuple|\{atom, integer\}): ets/, 4,
     "reading the key takes most of the call"},
    {~r/^charlist of 24: ets/, 2, "the VM hands over one cell at a time"},
    {~r/term_to_binary and a lookup/, 3.5,
     "for a NIF, the VM serialises into a buffer that it allocates"},
    {~r/^contains, by (a tuple|an atom after)/, 1.5, "the library has to build the name's key"},
    {~r/^contains_many, default/, 1.3, "compact buckets are not aligned"},
    {~r/^(contains|add|add_new), (16|23) bits/, 1.15, "growth keeps a count"},
    {~r/^add \/ without a journal/, 1.45, "a note takes a lock, and 16 bytes of new memory"},
    {~r/^the time of add by 1 \//, 2.5, "each write is also numbered and logged"},
    {~r/^add by 50,/, 3, "each write is also numbered and logged"},
    {~r/^add by 1000,/, 7, "each write is also numbered and logged"},
    {~r/^add_new by 50,/, 1.4, "a claim needs a second round trip"},
    {~r/^add_new by 1000,/, 4.5, "a claim needs a second round trip"},
    {~r/^the time of add(_new)? by \d+$/, 1.15, "a member does more checks for each call"},
    {~r/^a node's peak memory/, 2.05,
     "a donor holds its filter and a snapshot, and also its log"},
    {~r/^percent of a core/, 1.4, "each member and each owner has a timer"},
    {~r/^(CPU )?time$/, 2.6, "an owner does more at its start than in that version"},
    {~r/^ms more than alone/, 35, "a writer to another large filter waits as long"},
    {~r/^a wait during (nothing: lists|adds to|the same, (max|buckets)|import|merge)/, 4.5,
     "the VM's own lists:duplicate misses it too"}
  ]

  @doc "The reason for a miss, or `nil` if it is a new one."
  @spec reason(String.t(), (number -> boolean)) :: String.t() | nil
  def reason(what, reaches?) do
    Enum.find_value(@misses, fn {pattern, worst, why} ->
      what =~ pattern and reaches?.(worst) and why
    end)
  end
end
