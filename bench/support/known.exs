defmodule Bench.Known do
  @moduledoc """
  The targets that are known to be missed, at least on a busy machine, so that a new miss stands out.

  Each has a pattern for its row, and the reason. A result that is worse than the figure beside
  it is a new miss.
  """

  @misses [
    {~r/^stream: contains \/|^blocklist: contains \//, 1.2,
     "a wide lookup runs 30 more instructions"},
    {~r/^(stream|blocklist): add_new \//, 1.4,
     "wide slots straddle words, and growth keeps a count"},
    {~r/^ets:member, .* contains|^(16-byte binary|integer): ets/, 6,
     "the VM takes over half of the call"},
    {~r/^ets:(insert|delete) \//, 4, "the VM takes over half of the call"},
    {~r/^(100-byte URL|IPv. tuple|\{atom, integer\}): ets/, 4,
     "reading the key takes most of the call"},
    {~r/^charlist of 24: ets/, 2, "the VM hands over one cell at a time"},
    {~r/term_to_binary and a lookup/, 3.5,
     "for a NIF, the VM serialises into a buffer that it allocates"},
    {~r/^contains, by an atom after/, 1.5,
     "it looks in the map of the first atoms before its own key"},
    {~r/^contains_many, default/, 1.3, "compact buckets are not aligned"},
    {~r/^(contains|add|add_new), 23 bits/, 1.15, "growth keeps a count"},
    {~r/^the time of add by 1 \//, 2.5, "each write is also numbered and logged"},
    {~r/^add by 50,/, 3, "each write is also numbered and logged"},
    {~r/^add by 1000,/, 7, "each write is also numbered and logged"},
    {~r/^add_new by 50,/, 1.5, "a claim needs a second round trip"},
    {~r/^add_new by 1000,/, 4.5, "a claim needs a second round trip"},
    {~r/^the time of add(_new)? by \d+$/, 1.15,
     "it is within the noise, but for the checks for one winner"}
  ]

  @doc "The reason for a miss, or `nil` if it is a new one."
  @spec reason(String.t(), (number -> boolean)) :: String.t() | nil
  def reason(what, reaches?) do
    Enum.find_value(@misses, fn {pattern, worst, why} ->
      what =~ pattern and reaches?.(worst) and why
    end)
  end
end
