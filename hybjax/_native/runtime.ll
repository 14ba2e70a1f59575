; Serves a call from XLA: finds the buffers, and shares the members among XLA's threads.
; The structures are those of xla/ffi/api/c_api.h, version 0.3, which jaxlib ships.

%List = type { i64, ptr, i64, ptr, ptr }                       ; 2: length, 4: buffers
%Attributes = type { i64, ptr, i64, ptr, ptr, ptr }
; 1: extension, 2: api, 3: context, 5: operands, 6: results, 8: future
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List, %Attributes, ptr }
%Buffer = type { i64, ptr, i32, ptr, i64, ptr }                ; 3: data, 5: dimensions
%Extension = type { i64, i32, ptr, ptr }                       ; 1: kind, 3: metadata
%Metadata = type { i64, i64, ptr, i32, i32, i32 }              ; 2 to 4: the version, 5: traits
; 4: functions, of which 0 makes an error and 2 frees it, 11 schedules a task, 13 makes a future,
; 14 sets it and 15 gives it an error
%Api = type { i64, ptr, [3 x i64], ptr, [16 x ptr] }
; The arguments of each of those: their size, an extension, and up to three pointers.
%Request = type { i64, ptr, ptr, ptr, ptr }

; What the threads share. It lies in the call's last result, which lasts until the future is set.
; 0: next member, 1: next workspace, 2: threads at work, 3: members, 4: lanes, 5: kernel,
; 6: workspaces, 7: the size of each, 8: api, 9: future, 10: the data of each operand and result
%Job = type { i64, i64, i64, i64, i64, ptr, ptr, i64, ptr, ptr, [0 x ptr] }

; Twice the number of jobs under way, plus 1 if Ctrl-C has come since there was none. Every `while`
; loop of a kernel ends once that bit is set, and its job then fails.
@hybjax_activity = global i32 0
; Python clears this while the program has a handler of its own for Ctrl-C.
@hybjax_may_interrupt = global i8 1
; Python's handler of the signal. It only notes it, for the interpreter to act on later.
@previous.handler = private global ptr null
@interrupted = private constant [44 x i8] c"KeyboardInterrupt: Ctrl-C stopped this run.\00"

declare i32 @sigaction(i32, ptr, ptr)

define private void @on_interrupt(i32 %signal, ptr %info, ptr %context) {
  %previous = load ptr, ptr @previous.handler
  call void %previous(i32 %signal, ptr %info, ptr %context)
  %may = load volatile i8, ptr @hybjax_may_interrupt
  %bit = zext i8 %may to i32
  atomicrmw or ptr @hybjax_activity, i32 %bit seq_cst
  ret void
}

; Puts `on_interrupt` before the handler that was first seen, as Python may have set that anew. Any
; other is left alone, as it may call ours. The handler comes first in a `struct sigaction`.
define private void @begin_job() {
entry:
  %action = alloca [256 x i8], align 16
  cmpxchg ptr @hybjax_activity, i32 1, i32 0 seq_cst seq_cst
  atomicrmw add ptr @hybjax_activity, i32 2 seq_cst
  call i32 @sigaction(i32 2, ptr null, ptr %action)
  %present = load ptr, ptr %action
  %is.function = icmp ugt ptr %present, inttoptr (i64 1 to ptr)
  br i1 %is.function, label %remember, label %done

remember:
  cmpxchg ptr @previous.handler, ptr null, ptr %present seq_cst seq_cst
  %previous = load ptr, ptr @previous.handler
  %is.known = icmp eq ptr %present, %previous
  br i1 %is.known, label %install, label %done

install:
  store ptr @on_interrupt, ptr %action
  call i32 @sigaction(i32 2, ptr %action, ptr null)
  br label %done

done:
  ret void
}

define ptr @hybjax_serve(ptr %frame, ptr %kernel, i64 %lanes) {
entry:
  %request = alloca %Request
  %extension.at = getelementptr %Frame, ptr %frame, i64 0, i32 1
  %extension = load ptr, ptr %extension.at
  %is.plain = icmp eq ptr %extension, null
  br i1 %is.plain, label %prepare, label %extended

extended:
  %kind.at = getelementptr %Extension, ptr %extension, i64 0, i32 1
  %kind = load i32, ptr %kind.at
  %asks.version = icmp eq i32 %kind, 1
  br i1 %asks.version, label %describe, label %prepare

describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i64 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version = getelementptr %Metadata, ptr %metadata, i64 0, i32 1
  store { i64, ptr, i32, i32, i32 } { i64 24, ptr null, i32 0, i32 3, i32 0 }, ptr %version
  ret ptr null

prepare:
  call void @begin_job()
  %operands = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i64 0, i32 6
  %job.buffer = call %Buffer @from_the_end(ptr %results, i64 1)
  %job = extractvalue %Buffer %job.buffer, 3
  %data = getelementptr %Job, ptr %job, i64 0, i32 10
  %more.data = call ptr @list_data(ptr %operands, ptr %data)
  call ptr @list_data(ptr %results, ptr %more.data)
  ; The shapes of the last results are (threads, bytes) and (members, 0).
  %workspaces.buffer = call %Buffer @from_the_end(ptr %results, i64 2)
  %workspaces = extractvalue %Buffer %workspaces.buffer, 3
  %dimensions.at = extractvalue %Buffer %workspaces.buffer, 5
  %dimensions = load [2 x i64], ptr %dimensions.at
  %threads = extractvalue [2 x i64] %dimensions, 0
  %bytes = extractvalue [2 x i64] %dimensions, 1
  %members.buffer = call %Buffer @from_the_end(ptr %results, i64 3)
  %members.at = extractvalue %Buffer %members.buffer, 5
  %members = load i64, ptr %members.at
  %whole = load %Frame, ptr %frame
  %api = extractvalue %Frame %whole, 2
  %context = extractvalue %Frame %whole, 3
  %job.2 = insertvalue %Job zeroinitializer, i64 %threads, 2
  %job.3 = insertvalue %Job %job.2, i64 %members, 3
  %job.4 = insertvalue %Job %job.3, i64 %lanes, 4
  %job.5 = insertvalue %Job %job.4, ptr %kernel, 5
  %job.6 = insertvalue %Job %job.5, ptr %workspaces, 6
  %job.7 = insertvalue %Job %job.6, i64 %bytes, 7
  %job.8 = insertvalue %Job %job.7, ptr %api, 8
  store %Job %job.8, ptr %job
  %alone = icmp eq i64 %threads, 1
  br i1 %alone, label %join, label %promise

; No thread waits for another: the last to finish sets a future, on which XLA goes on.
promise:
  call ptr @ask(ptr %api, i64 13, ptr %request, ptr null, ptr null, ptr null)
  %answer = load %Request, ptr %request
  %future = extractvalue %Request %answer, 2
  %future.in.job = getelementptr %Job, ptr %job, i64 0, i32 9
  store ptr %future, ptr %future.in.job
  %future.in.frame = getelementptr %Frame, ptr %frame, i64 0, i32 8
  store ptr %future, ptr %future.in.frame
  br label %hire

hire:
  %hired = phi i64 [1, %promise], [%next, %hired.one]
  %error = call ptr @ask(ptr %api, i64 11, ptr %request, ptr %context, ptr @work, ptr %job)
  %has.pool = icmp eq ptr %error, null
  br i1 %has.pool, label %hired.one, label %stand.in

stand.in:
  call ptr @ask(ptr %api, i64 2, ptr %request, ptr %error, ptr null, ptr null)
  call ptr @work(ptr %job)
  br label %hired.one

hired.one:
  %next = add i64 %hired, 1
  %enough = icmp eq i64 %next, %threads
  br i1 %enough, label %join, label %hire

join:
  %outcome = call ptr @work(ptr %job)
  ret ptr %outcome
}

; Takes one group of lanes after another, so that a slow member holds up only its own group.
; It returns the job's error, if there is one and no future to take it.
define private ptr @work(ptr %job) {
entry:
  %request = alloca %Request
  %workspace.count = getelementptr %Job, ptr %job, i64 0, i32 1
  %at.work = getelementptr %Job, ptr %job, i64 0, i32 2
  %fixed.at = getelementptr %Job, ptr %job, i64 0, i32 3
  %data = getelementptr %Job, ptr %job, i64 0, i32 10
  %fixed = load { i64, i64, ptr, ptr, i64, ptr, ptr }, ptr %fixed.at
  %members = extractvalue { i64, i64, ptr, ptr, i64, ptr, ptr } %fixed, 0
  %lanes = extractvalue { i64, i64, ptr, ptr, i64, ptr, ptr } %fixed, 1
  %kernel = extractvalue { i64, i64, ptr, ptr, i64, ptr, ptr } %fixed, 2
  %workspaces = extractvalue { i64, i64, ptr, ptr, i64, ptr, ptr } %fixed, 3
  %bytes = extractvalue { i64, i64, ptr, ptr, i64, ptr, ptr } %fixed, 4
  %api = extractvalue { i64, i64, ptr, ptr, i64, ptr, ptr } %fixed, 5
  %future = extractvalue { i64, i64, ptr, ptr, i64, ptr, ptr } %fixed, 6
  %own = atomicrmw add ptr %workspace.count, i64 1 monotonic
  %offset = mul i64 %own, %bytes
  %workspace = getelementptr i8, ptr %workspaces, i64 %offset
  br label %take

take:
  %first = atomicrmw add ptr %job, i64 %lanes monotonic
  %is.left = icmp slt i64 %first, %members
  br i1 %is.left, label %run, label %leave

run:
  call void %kernel(ptr %workspace, ptr %data, i64 %first, i64 %members)
  br label %take

leave:
  %were.at.work = atomicrmw sub ptr %at.work, i64 1 acq_rel
  %is.last = icmp eq i64 %were.at.work, 1
  %has.future = icmp ne ptr %future, null
  br i1 %is.last, label %end.job, label %done

end.job:
  %activity = atomicrmw sub ptr @hybjax_activity, i32 2 seq_cst
  %is.interrupted = trunc i32 %activity to i1
  br i1 %is.interrupted, label %fail, label %succeed

succeed:
  br i1 %has.future, label %report, label %done

report:
  call ptr @ask(ptr %api, i64 14, ptr %request, ptr %future, ptr null, ptr null)
  br label %done

fail:
  ; XLA's code 1 means "cancelled".
  %error = call ptr @ask(ptr %api, i64 0, ptr %request, ptr @interrupted, ptr inttoptr (i64 1 to ptr), ptr null)
  br i1 %has.future, label %report.error, label %return.error

report.error:
  call ptr @ask(ptr %api, i64 15, ptr %request, ptr %future, ptr %error, ptr null)
  br label %done

return.error:
  ret ptr %error

done:
  ret ptr null
}

; Calls one of XLA's functions.
define private ptr @ask(ptr %api, i64 %which, ptr %request, ptr %a, ptr %b, ptr %c) {
  %with.a = insertvalue %Request { i64 40, ptr null, ptr null, ptr null, ptr null }, ptr %a, 2
  %with.b = insertvalue %Request %with.a, ptr %b, 3
  %with.c = insertvalue %Request %with.b, ptr %c, 4
  store %Request %with.c, ptr %request
  %function.at = getelementptr %Api, ptr %api, i64 0, i32 4, i64 %which
  %function = load ptr, ptr %function.at
  %error = call ptr %function(ptr %request)
  ret ptr %error
}

define private %Buffer @from_the_end(ptr %list.at, i64 %back) {
  %list = load %List, ptr %list.at
  %length = extractvalue %List %list, 2
  %buffers = extractvalue %List %list, 4
  %i = sub i64 %length, %back
  %entry = getelementptr ptr, ptr %buffers, i64 %i
  %buffer.at = load ptr, ptr %entry
  %buffer = load %Buffer, ptr %buffer.at
  ret %Buffer %buffer
}

; Writes the data pointer of each buffer of a list, and returns the place after the last.
define private ptr @list_data(ptr %list.at, ptr %start) {
entry:
  %list = load %List, ptr %list.at
  %length = extractvalue %List %list, 2
  br label %test

test:
  %back = phi i64 [%length, %entry], [%less, %write]
  %place = phi ptr [%start, %entry], [%after, %write]
  %is.done = icmp eq i64 %back, 0
  br i1 %is.done, label %done, label %write

write:
  %buffer = call %Buffer @from_the_end(ptr %list.at, i64 %back)
  %data = extractvalue %Buffer %buffer, 3
  store ptr %data, ptr %place
  %after = getelementptr ptr, ptr %place, i64 1
  %less = sub i64 %back, 1
  br label %test

done:
  ret ptr %place
}
