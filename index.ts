export type { Callback } from './core/calls/callbacks.ts';
export type { CallInfo, Interceptor } from './core/calls/chain.ts';
export type { CallOptions } from './core/calls/outgoing.ts';
export type { Remote } from './core/calls/reference.ts';
export { type Client, type ClientOptions, connect } from './core/client/client.ts';
export type { ClusterOptions } from './core/cluster/options.ts';
export type { Placement, PlacementStrategy, SiloInfo } from './core/cluster/placement.ts';
export type { DeadLetter, DeadLetters } from './core/delivery/dead-letters.ts';
export type { Subscription } from './core/delivery/outside-subscription.ts';
export type { Diagnostics, Feed } from './core/diagnostics/diagnostics.ts';
export type { EventFate, Explanation } from './core/diagnostics/explain.ts';
export type { GrainReport } from './core/diagnostics/inspect.ts';
export type { Leftover } from './core/diagnostics/leftovers.ts';
export { type ErrorCode, MillraceError } from './core/errors.ts';
export type { DeactivationReason } from './core/grains/activation.ts';
export type { DeepReadonly, State, StateOptions } from './core/grains/state.ts';
export type { StreamEvent } from './core/log/envelope.ts';
export type { StartOptions } from './core/log/positions.ts';
export type { BrokerRecord } from './core/log/record.ts';
export { compareTokens, parseToken, type Token } from './core/log/token.ts';
export type { Subscriptions } from './core/model/administration.ts';
export { CallbackSet, type CallbackSetOptions } from './core/model/callback-set.ts';
export type { StreamItem } from './core/model/event-iterator.ts';
export { Grain, type GrainClass, type GrainOptions } from './core/model/grain.ts';
export { addressOf, type GrainRef, withCallOptions } from './core/model/grain-ref.ts';
export type { GrainRuntime } from './core/model/grain-runtime.ts';
export type { GrainStream } from './core/model/grain-stream.ts';
export { defineService, type ServiceKey, type ServiceSource } from './core/model/injection.ts';
export type { DeliveryInfo, Interceptors, PublishInfo } from './core/model/interceptors.ts';
export type { MethodOptions } from './core/model/method-table.ts';
export type { ObserveOptions, Observer, ObserverObject } from './core/model/observer.ts';
export type { PublishOptions } from './core/model/publisher.ts';
export type { Stream } from './core/model/silo-stream.ts';
export type { Timer, TimerOptions } from './core/model/timer.ts';
export type { Clock } from './core/ports/clock.ts';
export type { FilterChoice, FilterEquality, IStreamFilter } from './core/ports/filter.ts';
export type {
  Log,
  LogBounds,
  LogEntry,
  LogInfo,
  LogPage,
  NewEntry,
  ReadRequest,
  RecordHeader,
  RecordMetadata,
  Retention,
  StreamId,
} from './core/ports/log.ts';
export type { Logger } from './core/ports/logger.ts';
export type { Monitor } from './core/ports/monitor.ts';
export type {
  DurableProvider,
  EventCodec,
  ProviderContext,
  Pump,
  SimpleProvider,
  StreamProvider,
} from './core/ports/provider.ts';
export type { Due, RecordWrite, Store, StoreContext, StoredRecord, StoreLogOptions } from './core/ports/store.ts';
export type { Reminder, ReminderOptions, ReminderTick } from './core/reminders/section.ts';
export type { RetryOptions } from './core/retry.ts';
export { defineStream, type StreamDefinition, type StreamOptions } from './core/schemas/definition.ts';
export type { Silo, StopOptions } from './core/silo/silo.ts';
export type { PartitionStatus, ProviderStatus, SiloStatus } from './core/silo/status.ts';
export type { GrainSubscription, StreamAddress } from './core/subscriptions/grain-subscriptions.ts';
export type { ImplicitSubscription } from './core/subscriptions/implicit.ts';
export type { SubscribeOptions } from './core/subscriptions/subscription.ts';
export type { GrainAddress } from './core/values/context.ts';
export type { ErrorDetails } from './core/values/error-details.ts';
export type { Key } from './core/values/keys.ts';
export type { RequestContext } from './core/values/request-context.ts';
export type { WaitOptions } from './core/waiting.ts';
export type { TlsOptions } from './core/wire/sockets.ts';
export type { JobStatus } from './core/workers/job.ts';
export type { WorkerPoolOptions } from './core/workers/options.ts';
export { type JobId, type WorkerPool, workerPool } from './core/workers/pool.ts';
export { match } from './filters/match.ts';
export type { Query } from './filters/query.ts';
export { type BackupOptions, backupStore, restoreStore } from './providers/embedded/backup.ts';
export { type EmbeddedStoreOptions, embeddedStore } from './providers/embedded/embedded-store.ts';
export { memoryStore } from './providers/memory/memory-store.ts';
export { type SimpleStreamsOptions, simpleStreams } from './providers/simple/simple-streams.ts';
export { type StoreStreamsOptions, storeStreams } from './providers/store-streams/store-streams.ts';
export { type SiloOptions, startSilo } from './start-silo.ts';
